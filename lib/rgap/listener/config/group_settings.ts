// One entry of a config's `groups`.
import * as decode from "../../../config/decode.ts";
import { integerIn } from "../../../config/scalars.ts";
import { UserError } from "../../../errors.ts";
import type { GuardLimits } from "../../../membership/guard.ts";
import { inNetwork, type Network, parseNetwork } from "../../../net/ip.ts";
import { type PackedIp, unpackIp } from "../../../net/packed_ip.ts";
import { type GroupId, parseGroupId } from "../../../protocol/group_id.ts";
import { Key, type MasterKey } from "../../../protocol/key.ts";
import type { MaxDraining } from "../../../turns/budget.ts";
import type { TurnLimits } from "../../../turns/turns.ts";
import { MOST_KEYS, readKeyFile, readMasterKeyFile } from "../../key_file.ts";

/** A group as the config defines it. */
export interface GroupSettings extends GroupId, GuardLimits, TurnLimits {
  readonly keys: readonly Key[];
  readonly masters: readonly MasterKey[];
  /** Absent lets every address in; empty lets none. */
  readonly allow?: readonly Network[];
  readonly deny: readonly Network[];
  readonly clockSkewMs: number;
  readonly readinessDelayMs: number;
}

/** Whether a group's `allow` and `deny` let an address in. */
export function admits({ allow, deny }: GroupSettings, packed: PackedIp): boolean {
  if (!allow && deny.length === 0) return true;
  const ip = unpackIp(packed);
  const holds = (network: Network): boolean => inNetwork(ip, network);
  return (allow?.some(holds) ?? true) && !deny.some(holds);
}

/** A group's number or name. Left out, it is 0, as for the agent. */
export const groupId: decode.Decoder<GroupId> = decode.optional(decode.scalar(parseGroupId), {
  id: 0n,
});

function oneOrList<T>(parse: (text: string) => T): decode.Decoder<T[]> {
  const one = decode.scalar(parse);
  return (value: unknown, path: string): T[] =>
    Array.isArray(value) ? decode.list(one)(value, path) : [one(value, path)];
}

function parsePercent(text: string): number {
  const percent = Number(/^(\d{1,3}(?:\.\d+)?) ?%$/.exec(text.trim())?.[1]);
  if (percent <= 100) return percent;
  throw new UserError("expected a percentage up to 100, such as 50%");
}

function parseMaxDraining(text: string): MaxDraining {
  if (text.includes("%")) return { percent: parsePercent(text) };
  try {
    return { count: integerIn(1, 10_000_000)(text) };
  } catch {
    throw new UserError("expected a number of members from 1 up, or a percentage such as 25%");
  }
}

function parseAddresses(text: string): Network {
  const spelled = text.trim();
  const whole = spelled.includes(":") ? "/128" : "/32";
  const network = parseNetwork(spelled.includes("/") ? spelled : spelled + whole);
  if (!network) throw new UserError("expected an address, or a prefix such as 10.0.0.0/8");
  return network;
}

/** Checks an entry, all but its key files. */
export const groupEntry = decode.object({
  id: groupId,
  psk: decode.optional(oneOrList((hex): Key => new Key(hex)), []),
  psk_file: decode.optional(decode.text),
  expire: decode.positiveDurationMs,
  clock_skew: decode.optional(decode.durationOrZeroMs, 0),
  readiness_delay: decode.optional(decode.durationOrZeroMs, 0),
  max_members: decode.optional(decode.integer(1, 10_000_000), 200_000),
  master_key_file: decode.optional(decode.text),
  max_ports: decode.optional(decode.integer(1, 256), 16),
  allow: decode.optional(oneOrList(parseAddresses)),
  deny: decode.optional(oneOrList(parseAddresses), []),
  min_up: decode.optional(decode.scalar(parsePercent), 0),
  hold_for: decode.optional(decode.positiveDurationMs, 15 * 60_000),
  max_draining: decode.optional(decode.scalar(parseMaxDraining), { percent: 25 }),
  turn_timeout: decode.optional(decode.positiveDurationMs, 30 * 60_000),
});

/** Reads an entry's key files, and gives its settings. */
export async function groupSettings(
  entry: decode.Decoded<typeof groupEntry>,
  path: string,
): Promise<GroupSettings> {
  const read = async <T>(
    key: "psk_file" | "master_key_file",
    reader: (file: string) => Promise<T[]>,
  ): Promise<T[]> =>
    entry[key] === undefined
      ? []
      : await reader(entry[key]).catch((error) => decode.fail(`${path}.${key}`, error.message));
  const keys = [...entry.psk, ...await read("psk_file", readKeyFile)];
  const masters = await read("master_key_file", readMasterKeyFile);
  const count = keys.length + masters.length;
  if (count === 0) {
    decode.fail(`${path}.psk`, "a key is required, here or in psk_file or master_key_file");
  }
  if (count > MOST_KEYS) decode.fail(`${path}.psk`, `expected at most ${MOST_KEYS} keys`);
  if (entry.allow?.length === 0) {
    decode.fail(`${path}.allow`, "an empty list would keep everyone out; leave it out instead");
  }
  return {
    ...entry.id,
    keys,
    masters,
    allow: entry.allow,
    deny: entry.deny,
    expireMs: entry.expire,
    clockSkewMs: Math.min(entry.clock_skew || Infinity, entry.expire),
    readinessDelayMs: entry.readiness_delay,
    maxMembers: entry.max_members,
    maxPorts: entry.max_ports,
    minUp: entry.min_up,
    holdForMs: entry.hold_for,
    maxDraining: entry.max_draining,
    turnTimeoutMs: entry.turn_timeout,
  };
}

/** Throws if a master key is also a shared key, which every host of that group would hold. */
export function refuseSharedMasters(groups: readonly GroupSettings[]): void {
  const fingerprint = ({ label }: { label: string }): string => label.split("-")[1];
  const shared = new Set(groups.flatMap(({ keys }): string[] => keys.map(fingerprint)));
  const at = groups.findIndex(({ masters }) => masters.some((key) => shared.has(fingerprint(key))));
  if (at < 0) return;
  decode.fail(
    `groups[${at}].master_key_file`,
    "it holds a key that is also a psk, so hosts have it: make a new one with `rgap genpsk`",
  );
}
