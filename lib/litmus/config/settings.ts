import { type Decoder, integer, list, optional, scalar, text } from "../../config/decode.ts";
import { UserError, within } from "../../errors.ts";
import { type Network, parseIp, parseNetwork } from "../../net/ip.ts";
import { parseSecondsMs, positiveSecondsMs } from "../check.ts";
import { asList } from "./files.ts";
import type { SettingKey, SettingStatement, Statement } from "./statement.ts";

/** All of a config but its services. */
export interface Settings {
  readonly port: number;
  /** Holds the force files. */
  readonly dataDirectory: string;
  /** How long a measurement is cached. Zero or less: every request measures. */
  readonly cacheTtlMs: number;
  /** How often to measure in the background. Absent: only when asked. */
  readonly checkIntervalMs?: number;
  /** Who may make and delete forces. */
  readonly adminAllow: readonly Network[];
  readonly adminTokenFile?: string;
}

const LOOPBACK_AND_PRIVATE = [
  ...["127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"],
  ...["::1/128", "fc00::/7"],
];

const networks = list(scalar((value: string): Network => {
  const ip = parseIp(value);
  const network = ip ? { ip, bits: 128 } : parseNetwork(value);
  if (!network) throw new UserError("expected an address or a range such as 10.0.0.0/8");
  return network;
}));

/** Decodes the last value given for each setting. */
export function decodeSettings(statements: readonly Statement[]): Settings {
  function get<T>(key: SettingKey, decode: Decoder<T>): T | undefined {
    const last = statements.findLast((statement): statement is SettingStatement =>
      "key" in statement && statement.key === key
    );
    return last && within(last.where, (): T | undefined => optional(decode)(last.value, key));
  }
  return {
    port: get("port", integer(1, 65535)) ?? 9292,
    dataDirectory: get("data_directory", text) ?? "/etc/litmus",
    cacheTtlMs: get("cache_ttl", scalar(parseSecondsMs)) ?? 0,
    checkIntervalMs: get("check_interval", positiveSecondsMs),
    adminAllow: get("admin_allow", (value, path): Network[] => networks(asList(value), path)) ??
      networks(LOOPBACK_AND_PRIVATE, ""),
    adminTokenFile: get("admin_token_file", text),
  };
}
