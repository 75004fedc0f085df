import * as decode from "../../../lib/config/decode.ts";
import { UserError } from "../../../lib/errors.ts";
import { isOneCommand } from "../../../lib/haproxy/runtime_api.ts";
import { parseEndpoint } from "../../../lib/net/endpoint.ts";
import type { Peer } from "../../../lib/os/connect.ts";
import type { SpecContext } from "../../../lib/rgap/output.ts";

/** `server_options`, and what we need to know of them. */
export interface ServerOptions {
  /** All but `maxconn`, which is set last. */
  readonly words: readonly string[];
  readonly maxconn: number;
  readonly hasCheck: boolean;
  readonly hasAgent: boolean;
}

/** One backend and the group that fills it. */
export interface Mapping {
  readonly group: bigint;
  readonly backend: string;
  /** For members that announce none; 0 leaves those out. */
  readonly port: number;
  /** HAProxy's weight at 100%. */
  readonly weight: number;
  readonly server_options: ServerOptions;
}

/** The `haproxy` output's spec. */
export interface Options {
  readonly socket: Peer;
  readonly interval: number;
  readonly drain_timeout: number;
  readonly mappings: readonly Mapping[];
}

/** HAProxy's highest weight. */
export const MOST_WEIGHT = 256;
// HAProxy's command line holds 64 words, and we add some.
const MOST_WORDS = 50;
const OURS_TO_SET = ["id", "weight", "enabled", "disabled"];

function parseServerOptions(text: string): ServerOptions {
  const line = text.trim().replaceAll("\t", " ");
  const words = line.split(" ").filter(Boolean);
  if (line !== "" && !isOneCommand(line)) {
    throw new UserError("expected ASCII words on one line, without ; \\ or <<");
  }
  if (words.length > MOST_WORDS || line.length > 4096) {
    throw new UserError(`expected at most ${MOST_WORDS} words and 4096 characters`);
  }
  const taken = words.find((word): boolean => OURS_TO_SET.includes(word));
  if (taken) throw new UserError(`"${taken}" is for rgap to set; leave it out`);
  const at = words.indexOf("maxconn");
  const maxconn = at < 0 ? "0" : words.splice(at, 2)[1];
  if (!/^\d{1,6}$/.test(maxconn) || words.includes("maxconn")) {
    throw new UserError("expected one maxconn, with a number under 1000000");
  }
  const has = (word: string): boolean => words.lastIndexOf(word) > words.lastIndexOf(`no-${word}`);
  return { words, maxconn: Number(maxconn), hasCheck: has("check"), hasAgent: has("agent-check") };
}

function parseSocket(text: string): Peer {
  if (!text.includes("/") && text.includes(":")) return parseEndpoint(text);
  if (!/^[^\0\n]+$/.test(text)) throw new UserError("expected a socket's path, or host:port");
  return { path: text };
}

export function parseOptions(spec: unknown, { path, group }: SpecContext): Options {
  const options = decode.object({
    socket: decode.scalar(parseSocket),
    interval: decode.optional(decode.positiveDurationMs, 2000),
    drain_timeout: decode.optional(decode.durationMs, 30_000),
    mappings: decode.list(decode.object({
      group,
      backend: decode.matching(/^[\w.:-]{1,200}$/, "a name of letters, digits and _ . : -"),
      port: decode.optional(decode.integer(1, 65535), 0),
      weight: decode.optional(decode.integer(1, MOST_WEIGHT), 100),
      server_options: decode.optional(decode.scalar(parseServerOptions), parseServerOptions("")),
    })),
  })(spec, path);
  // Each would delete the other's servers.
  decode.refuseRepeats(
    options.mappings,
    ({ backend }): string => backend,
    (i): string => `${path}.mappings[${i}].backend`,
  );
  return options;
}
