import * as decode from "../../../lib/config/decode.ts";
import { UserError } from "../../../lib/errors.ts";
import type { Endpoint } from "../../../lib/net/endpoint.ts";
import type { SpecContext } from "../../../lib/rgap/output.ts";
import { addresses, bindAddress, type Fallback } from "../spec.ts";

/** One name and the group behind it. */
export interface Mapping {
  /** In lower case, with no final dot. */
  readonly name: string;
  readonly group: bigint;
  readonly fallback_addresses: readonly Fallback[];
  /** For SRV records of members that announce none; 0 leaves those out. */
  readonly port: number;
  readonly max_answers: number;
}

/** The `dns` output's spec. */
export interface Options {
  readonly bind_address: Endpoint;
  readonly mappings: readonly Mapping[];
  readonly compress: boolean;
  readonly non_authoritative: boolean;
  readonly log_queries: boolean;
  readonly zone?: string;
}

// Leaves room for an SRV target's label, which is the longest that we put before a name.
const LONGEST_NAME_CHARS = 253;
const LONGEST_PREFIX_CHARS = 33;

function domainName(mostChars: number): decode.Decoder<string> {
  return decode.scalar((text): string => {
    const name = text.trim().toLowerCase().replace(/\.+$/, "");
    const isLabel = (label: string): boolean => /^[!-[\]-~]{1,63}$/.test(label);
    if (name.length <= mostChars && name.split(".").every(isLabel)) return name;
    throw new UserError(
      `expected a domain name in ASCII: labels of 1 to 63 characters, at most ${mostChars} in all`,
    );
  });
}

/** Whether a name is the zone's own, or below it. */
export function isWithin(name: string, zone: string): boolean {
  return name === zone || name.endsWith(`.${zone}`);
}

export function parseOptions(spec: unknown, { path, group }: SpecContext): Options {
  const flag = decode.optional(decode.boolean, false);
  const options = decode.object({
    bind_address: decode.optional(bindAddress, { host: "", port: 53 }),
    mappings: decode.dictionary(decode.object({
      group,
      fallback_addresses: addresses,
      port: decode.optional(decode.integer(1, 65535), 0),
      max_answers: decode.optional(decode.integer(1, 65535), Infinity),
    })),
    compress: flag,
    non_authoritative: flag,
    log_queries: flag,
    zone: decode.optional(domainName(LONGEST_NAME_CHARS - LONGEST_PREFIX_CHARS)),
  })(spec, path);

  const paths = [...options.mappings.keys()].map((key) => decode.keyPath(`${path}.mappings`, key));
  const mappings = [...options.mappings].map(([key, mapping], i): Mapping => {
    const isService = key.startsWith("_");
    const name = domainName(LONGEST_NAME_CHARS - (isService ? LONGEST_PREFIX_CHARS : 0))(
      key,
      paths[i],
    );
    if (options.zone && !isWithin(name, options.zone)) {
      decode.fail(paths[i], "expected a name inside the zone");
    }
    if (mapping.port && !isService) {
      decode.fail(`${paths[i]}.port`, "only a name that starts with _ answers SRV and has a port");
    }
    return { ...mapping, name };
  });
  // `web` and `web.` are one name. Giving both is harmless, unless they differ.
  const distinct = new Map<string, number>();
  mappings.forEach((mapping, i): void => {
    const first = distinct.getOrInsert(mapping.name, i);
    if (spell(mapping) !== spell(mappings[first])) {
      decode.fail(paths[i], `duplicate of ${paths[first]}`);
    }
  });
  return { ...options, mappings: [...distinct.values()].map((i): Mapping => mappings[i]) };
}

function spell(mapping: Mapping): string {
  return JSON.stringify({ ...mapping, group: String(mapping.group) });
}
