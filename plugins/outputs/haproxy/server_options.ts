// Parses `server_options`, and adds the defaults that each of our servers gets.
import { UserError } from "../../../lib/errors.ts";
import { isOneCommand } from "../../../lib/haproxy/runtime_api.ts";

/** `server_options`, and what we need to know of them. */
export interface ServerOptions {
  /** Every word but `maxconn`, which is set last because it doubles as the IN_TRANSIT mark. */
  readonly words: readonly string[];
  readonly maxconn: number;
  readonly hasCheck: boolean;
  readonly hasAgent: boolean;
  readonly hasTls: boolean;
  /** 0 for none. */
  readonly slowstartMs: number;
}

// HAProxy's command line holds 64 words. Ten are in every `add server`, and the rest of the room is
// for our defaults.
const MOST_WORDS = 50;
const MOST_WORDS_WITH_DEFAULTS = 53;
const OURS_TO_SET = ["id", "weight", "enabled", "disabled"];
// A new server is down, so `downinter` is also the time to its first check.
const DOWNINTER_MS = 250;
const DEFAULT_INTER_MS = 2000;
const UNITS_MS: Record<string, number> = { us: 0.001, ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5 };

// An unparsable time needs no error here, since HAProxy refuses it too.
function timeMs(words: readonly string[], keyword: string): number | undefined {
  const at = words.lastIndexOf(keyword);
  const time = at < 0 ? null : /^(\d+)(us|ms|[smhd])?$/.exec(words[at + 1] ?? "");
  return time ? Number(time[1]) * UNITS_MS[time[2] ?? "ms"] : undefined;
}

export function parseServerOptions(text: string): ServerOptions {
  const line = text.trim().replaceAll("\t", " ");
  const words = line.split(" ").filter(Boolean);
  if (line !== "" && !isOneCommand(line)) {
    throw new UserError("expected ASCII words on one line, without ; \\ or <<");
  }
  if (words.length > MOST_WORDS || line.length > 4096) {
    throw new UserError(`expected at most ${MOST_WORDS} words and 4096 characters`);
  }
  const taken = words.find((word, i) => OURS_TO_SET.includes(word) && words[i - 1] !== "hash-key");
  if (taken) throw new UserError(`"${taken}" is for rgap to set; leave it out`);
  const at = words.indexOf("maxconn");
  const maxconn = at < 0 ? "0" : words.splice(at, 2)[1];
  if (!/^\d{1,6}$/.test(maxconn) || words.includes("maxconn")) {
    throw new UserError("expected one maxconn, with a number under 1000000");
  }
  const has = (word: string): boolean => words.lastIndexOf(word) > words.lastIndexOf(`no-${word}`);
  return {
    words,
    maxconn: Number(maxconn),
    hasCheck: has("check"),
    hasAgent: has("agent-check"),
    hasTls: has("ssl"),
    slowstartMs: timeMs(words, "slowstart") ?? 0,
  };
}

function withDefaults({ words, hasCheck }: ServerOptions, more: readonly string[][]): string[] {
  const downinterMs = Math.min(DOWNINTER_MS, timeMs(words, "inter") ?? DEFAULT_INTER_MS);
  const defaults = [...hasCheck ? [["downinter", `${Math.ceil(downinterMs)}ms`]] : [], ...more]
    .filter(([keyword]): boolean => !words.includes(keyword));
  const room = (MOST_WORDS_WITH_DEFAULTS - words.length) >> 1;
  return [...defaults.slice(0, room).flat(), ...words];
}

/** Hashes by address, not id, so that balancers agree even if ids collide. Needs HAProxy 3.0. */
export const HASH_KEY = ["hash-key", "addr-port"];

/** The words for `add server` in this major version of HAProxy. */
export function wordsToAdd(options: ServerOptions, major: number): string[] {
  // Before 3.0, only static servers have these defaults, and without them no connection is reused.
  const pool = [["pool-max-conn", "-1"], ["pool-purge-delay", "5s"]];
  return withDefaults(options, major >= 3 ? [HASH_KEY] : pool);
}

/** The words for a config file. Quotes and `#` are special there, unlike on the socket. */
export function wordsToWrite(options: ServerOptions): string[] {
  const limit = options.maxconn > 0 ? ["maxconn", `${options.maxconn}`] : [];
  return [...limit, ...withDefaults(options, [])].map((word) => word.replace(/["'#]/g, "\\$&"));
}
