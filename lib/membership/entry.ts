import { formatPackedIp } from "../net/packed_ip.ts";
import type { Announcement } from "../protocol/announcement.ts";
import type { MemberKey } from "../protocol/key.ts";
import type { MemberDetail } from "./member.ts";

/**
 * A table's record of a member. The table writes what the member said; the guard writes `state`
 * and `guarded`. One that is gone stays as a tombstone, so that older datagrams cannot revive it.
 */
export type Entry = { -readonly [Field in keyof MemberDetail]: MemberDetail[Field] } & {
  /** Of its newest datagram. */
  timestampUs: number;
  /** When its agent started, or 0 if that is not known. */
  startedUs: number;
  /** When the table will next look at it, or -1. As a whole number, it takes no memory of its own. */
  stepAtMs: number;
  /** Whether half of its life has passed with no word from it. */
  isOverdue: boolean;
  /** Whether it signs with a key of its host's own. All such ports of an address share a vote. */
  hasHostKey: boolean;
  /** The key that it last used, to be tried first. */
  signer: MemberKey | undefined;
};

/** The identity of the member that an announcement is about. */
export function memberKey({ ip, port }: Pick<Announcement, "ip" | "port">): string {
  return ip + String.fromCharCode(port);
}

/** An entry that has said nothing yet. */
export function blankEntry(key: string): Entry {
  return {
    key,
    address: formatPackedIp(key),
    port: key.charCodeAt(8),
    state: "left",
    weight: 0,
    deadlineMs: -Infinity,
    name: undefined,
    labels: undefined,
    reason: undefined,
    guarded: undefined,
    said: "left",
    sinceMs: 0,
    heardAtMs: 0,
    version: 1,
    aheadMs: 0,
    refusedAheadMs: undefined,
    keyLabel: "",
    timestampUs: -Infinity,
    startedUs: 0,
    stepAtMs: -1,
    isOverdue: false,
    hasHostKey: false,
    signer: undefined,
  };
}

/** Whether it is there, by its own word: up, draining or failing. */
export function isPresent({ said }: MemberDetail): boolean {
  return said === "up" || said === "draining" || said === "failing";
}

/** Who a member counts as in a share, so that a stolen host gains nothing by having many ports. */
export function voterOf({ key, hasHostKey }: Entry): string {
  return hasHostKey ? key.slice(0, 8) : key;
}
