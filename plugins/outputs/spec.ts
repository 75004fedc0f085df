// Decoders that several outputs share.
import * as decode from "../../lib/config/decode.ts";
import { UserError } from "../../lib/errors.ts";
import { type Endpoint, parseEndpoint } from "../../lib/net/endpoint.ts";
import { type Ip, parseIp } from "../../lib/net/ip.ts";

/** One of the `fallback_addresses`. */
export interface Fallback {
  readonly ip: Ip;
  /** Such as `%eth0`, or empty. */
  readonly scope: string;
}

/** A `fallback_addresses` list. */
export const addresses: decode.Decoder<Fallback[]> = decode.sparseList(
  decode.scalar((text): Fallback => {
    const scope = /(?<=:.*)%[\w.-]+$/.exec(text.trim())?.[0] ?? "";
    const ip = parseIp(text.trim().replace(scope, ""));
    if (!ip) throw new UserError("expected an IPv4 or IPv6 address");
    return { ip, scope };
  }),
);

/** A `bind_address`. */
export const bindAddress: decode.Decoder<Endpoint> = decode.scalar((text): Endpoint =>
  parseEndpoint(text.trim())
);

/** A file's path. */
export const filePath: decode.Decoder<string> = decode.matching(/^[^\0\n]+$/, "a path on one line");

const words = decode.sparseList(
  decode.matching(/^[^\0]*$/, "text without a NUL character"),
  // Drop only a true null: `~`, `null` and the empty string are all valid arguments.
  (value): boolean => value === null,
);

/** A program and its arguments. */
export function commandLine(value: unknown, path: string): string[] {
  const argv = words(value, path);
  return argv[0] ? argv : decode.fail(path, "expected a program and its arguments");
}

/** Decodes one of the given words. The first is the default. */
export function oneOf<const Word extends string>(...words: Word[]): decode.Decoder<Word> {
  const word = decode.scalar((text): Word => {
    if (words.includes(text.trim() as Word)) return text.trim() as Word;
    throw new UserError(`expected ${words.join(" or ")}`);
  });
  return decode.optional(word, words[0]);
}
