import { AddressMap } from "../../../lib/membership/address_map.ts";
import { HASH_RANGE, hashKey } from "../../../lib/membership/hash.ts";
import type { Member } from "../../../lib/membership/member.ts";

/** One record's worth of members: an address, or for SRV an address and a port. */
export interface Target {
  /** Starts with the packed address. */
  readonly key: string;
  /** Those behind it that are up, those that named a port first. Never empty. */
  readonly members: readonly Member[];
}

interface Slot extends Target {
  members: Member[];
  readonly rank: number;
  index: number;
}

/** When the last member behind a target expires. */
export function deadlineOf({ members }: Target): number {
  let deadlineMs = members[0].deadlineMs;
  for (let i = 1; i < members.length; i++) deadlineMs = Math.max(deadlineMs, members[i].deadlineMs);
  return deadlineMs;
}

/** The targets that answer one kind of question. Events keep it current, at a fixed cost each. */
export class Pool {
  readonly #keyOf: (member: Member) => string | undefined;
  readonly #slots: Slot[] = [];
  readonly #byKey = new AddressMap<Slot>();
  // The lowest-ranked slots in order, for as many as have been asked for.
  #lowest: Slot[] = [];

  /** `keyOf` names the target that a member stands behind, if any. */
  constructor(keyOf: (member: Member) => string | undefined) {
    this.#keyOf = keyOf;
  }

  /** Every target, in no order. */
  get targets(): readonly Target[] {
    return this.#slots;
  }

  find(key: string): Target | undefined {
    return this.#byKey.get(key);
  }

  /** Takes note of a member's present state. */
  update(member: Member): void {
    const key = this.#keyOf(member);
    if (key === undefined) return;
    const slot = this.#byKey.get(key);
    if (!slot) return member.state === "up" ? this.#add(key, member) : undefined;
    const at = slot.members.indexOf(member);
    if (member.state === "up") {
      if (at < 0) slot.members.splice(member.port === 0 ? slot.members.length : 0, 0, member);
    } else if (at >= 0 && slot.members.length > 1) slot.members.splice(at, 1);
    else if (at >= 0) this.#remove(slot);
  }

  /**
   * Up to `count` targets, chosen by a hash of their keys. Every listener picks the same ones, and
   * a join or a leave changes at most one: HAProxy drops a server that one answer leaves out.
   */
  stableSubset(count: number): readonly Target[] {
    if (count >= this.#slots.length) return this.#slots;
    // Ranks are uniform, so one pass under a guessed bound is enough, nearly always. It keeps some to
    // spare, so that not every leave costs another.
    for (let guess = 2 * count + 64; this.#lowest.length < count; guess *= 2) {
      const bound = guess / this.#slots.length * HASH_RANGE;
      this.#lowest = this.#slots.filter(({ rank }): boolean => rank < bound).sort(byRank);
    }
    return this.#lowest.slice(0, count);
  }

  #add(key: string, member: Member): void {
    const slot = { key, members: [member], rank: hashKey(key), index: this.#slots.length };
    this.#slots.push(slot);
    this.#byKey.set(key, slot);
    if (!this.#isAmongLowest(slot)) return;
    const at = this.#lowest.findIndex((other): boolean => byRank(slot, other) < 0);
    this.#lowest.splice(at, 0, slot);
    this.#lowest.pop();
  }

  #remove(slot: Slot): void {
    const last = this.#slots.pop()!;
    if (last !== slot) this.#slots[last.index = slot.index] = last;
    this.#byKey.delete(slot.key);
    if (this.#isAmongLowest(slot)) this.#lowest.splice(this.#lowest.indexOf(slot), 1);
  }

  #isAmongLowest(slot: Slot): boolean {
    return this.#lowest.length > 0 && byRank(slot, this.#lowest.at(-1)!) <= 0;
  }
}

function byRank(a: Slot, b: Slot): number {
  return a.rank - b.rank || (a.key < b.key ? -1 : a.key > b.key ? 1 : 0);
}
