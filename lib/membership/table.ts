import { formatPackedIp } from "../net/packed_ip.ts";
import type { Announcement, State } from "../protocol/announcement.ts";
import { AddressMap } from "./address_map.ts";
import { DeadlineQueue } from "./deadline_queue.ts";
import type { Member, MemberChange } from "./member.ts";

/** One moment on both clocks. */
export interface Now {
  readonly wallMs: number;
  readonly monotonicMs: number;
}

/** A table's limits. */
export interface TableLimits {
  /** How long a member lives past its newest timestamp. */
  readonly expireMs: number;
  readonly maxMembers: number;
}

/** Why an authentic, fresh announcement does nothing. */
export type Refusal = "duplicate" | "replayed" | "full";

// An entry whose state is `left` is a tombstone: it keeps older datagrams from reviving the member.
type Entry = { -readonly [Field in keyof Member]: Member[Field] } & { timestampUs: number };

/** The identity of the member that an announcement is about. */
export function memberKey(announcement: Announcement): string {
  return announcement.ip + String.fromCharCode(announcement.port);
}

function stateOf({ state, weight }: Announcement): State {
  return state === "up" && weight === 0 ? "draining" : state;
}

/**
 * Who is in one group. The newest timestamp wins, so the order of arrival does not matter.
 * Deadlines are fixed on the monotonic clock at arrival, so a step of the wall clock expires nobody.
 */
export class Table {
  readonly #entries = new AddressMap<Entry>();
  // Each entry is here once, at or before its deadline; a refresh need not touch the queue.
  #queue = new DeadlineQueue<Entry>();
  readonly #counts: Record<State, number> = { up: 0, draining: 0, left: 0 };
  #limits: TableLimits;

  constructor(limits: TableLimits) {
    this.#limits = limits;
  }

  /** How many members are in a state. */
  count(state: "up" | "draining"): number {
    return this.#counts[state];
  }

  /** The members, in no order. */
  members(): Member[] {
    const members: Member[] = [];
    this.#entries.forEach((entry): void => {
      if (entry.state !== "left") members.push(entry);
    });
    return members;
  }

  /** When {@link expire} next has work, or Infinity. */
  get nextDeadlineMs(): number {
    return this.#queue.nextMs;
  }

  /** Applies new limits to those already here too. A lower `maxMembers` evicts nobody. */
  setLimits(limits: TableLimits): void {
    const shiftMs = limits.expireMs - this.#limits.expireMs;
    this.#limits = limits;
    if (shiftMs === 0) return;
    this.#queue = new DeadlineQueue();
    this.#entries.forEach((entry): void => this.#queue.add(entry, entry.deadlineMs += shiftMs));
  }

  /** Applies an announcement only if all it does is prolong a life; else says what it would do. */
  refresh(announcement: Announcement, now: Now): "refreshed" | "would change" | Refusal {
    const entry = this.#entries.get(memberKey(announcement));
    const refusal = this.#refusal(announcement, entry, now);
    if (refusal) return refusal;
    if (entry?.state !== stateOf(announcement) || entry.weight !== announcement.weight) {
      return "would change";
    }
    this.#prolong(entry, announcement, now);
    return "refreshed";
  }

  /** Applies an announcement, and gives the change that outputs should hear of, if any. */
  apply(announcement: Announcement, now: Now): MemberChange | Refusal | undefined {
    const key = memberKey(announcement);
    const known = this.#entries.get(key);
    const refusal = this.#refusal(announcement, known, now);
    if (refusal) return refusal;

    const entry = known ?? this.#addTombstone(key, announcement);
    this.#prolong(entry, announcement, now);
    if (!known) this.#queue.add(entry, entry.deadlineMs);

    const { state: was, weight: oldWeight } = entry;
    this.#setState(entry, stateOf(announcement));
    entry.weight = announcement.weight;
    if (entry.state === "left") return was === "left" ? undefined : { kind: "left", member: entry };
    if (was === "left") return { kind: "joined", member: entry };
    if (was !== entry.state || oldWeight !== entry.weight) {
      return { kind: "changed", member: entry };
    }
  }

  /** Removes those whose time has come, looking at no more than `most` entries. */
  expire(nowMs: number, most: number = Infinity): MemberChange[] {
    const changes: MemberChange[] = [];
    for (let entry; most-- > 0 && (entry = this.#queue.take(nowMs));) {
      if (entry.deadlineMs > nowMs) {
        this.#queue.add(entry, entry.deadlineMs);
        continue;
      }
      if (entry.state !== "left") changes.push({ kind: "expired", member: entry });
      this.#setState(entry, "left");
      this.#counts.left--;
      this.#entries.delete(entry.key);
    }
    return changes;
  }

  #refusal(announcement: Announcement, entry: Entry | undefined, now: Now): Refusal | undefined {
    if (entry && announcement.timestampUs <= entry.timestampUs && !this.#predatesStep(entry, now)) {
      return announcement.timestampUs === entry.timestampUs ? "duplicate" : "replayed";
    }
    if (entry && entry.state !== "left") return undefined;
    const { up, draining, left } = this.#counts;
    const { maxMembers } = this.#limits;
    if (announcement.state !== "left" && up + draining >= maxMembers) return "full";
    // Tombstones take memory too. The margin keeps a small group's churn from ever reaching this.
    if (!entry && left >= maxMembers + 10_000) return "full";
  }

  // No timestamp is accepted from so far ahead, so our clock has stepped back since. If the member's
  // has too, all that it now says is older, and would be refused until it had expired.
  #predatesStep({ timestampUs }: Entry, now: Now): boolean {
    return timestampUs / 1000 - now.wallMs > this.#limits.expireMs;
  }

  #addTombstone(key: string, { ip, port }: Announcement): Entry {
    const entry: Entry = {
      key,
      address: formatPackedIp(ip),
      port,
      state: "left",
      weight: 0,
      deadlineMs: -Infinity,
      timestampUs: -Infinity,
    };
    this.#entries.set(key, entry);
    this.#counts.left++;
    return entry;
  }

  #prolong(entry: Entry, { timestampUs }: Announcement, now: Now): void {
    const lifeMs = timestampUs / 1000 + this.#limits.expireMs - now.wallMs;
    entry.timestampUs = timestampUs;
    entry.deadlineMs = Math.max(entry.deadlineMs, now.monotonicMs + lifeMs);
  }

  #setState(entry: Entry, state: State): void {
    this.#counts[entry.state]--;
    this.#counts[entry.state = state]++;
  }
}
