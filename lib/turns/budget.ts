// How many more members of a group may be out at once. No I/O.
import type { Census } from "../membership/census.ts";
import { type Entry, isPresent, voterOf } from "../membership/entry.ts";

/** `max_draining`: a number of members, or a percentage of the group. */
export type MaxDraining = { readonly count: number } | { readonly percent: number };

/** Members that share some traffic, and so must not all be out: a group, or a `match` in it. */
export interface Pool {
  /** Its labels in words, or empty for the whole group. */
  readonly title: string;
  readonly serving: number;
  serves(member: Entry): boolean;
}

function nameOf({ name, address }: Entry): string {
  return name ?? address;
}

/** Starts from the members that are out, and lets more out while the limit allows. */
export class Budget {
  readonly #census: Census;
  readonly #limit: number;
  readonly #left: Map<Pool, number>;
  readonly #holders = new Map<string, Entry>();
  #used: number;

  constructor(max: MaxDraining, census: Census, pools: readonly Pool[], holders: readonly Entry[]) {
    this.#census = census;
    this.#used = census.out.size;
    this.#left = new Map(pools.map((pool) => [pool, pool.serving]));
    // A host that is rebooting in its turn is still one of the fleet.
    const away = new Set(holders.filter((holder): boolean => !isPresent(holder)).map(voterOf));
    const size = census.voters.present + away.size;
    this.#limit = "count" in max ? max.count : Math.max(1, Math.floor(size * max.percent / 100));
    for (const holder of holders) this.#spend(holder);
  }

  /** Lets a member out, or else says what stands in the way. */
  admit(member: Entry): string | undefined {
    const obstacle = member.state === "up" ? this.#obstacle(member) : undefined;
    if (obstacle === undefined) this.#spend(member);
    return obstacle;
  }

  #obstacle(member: Entry): string | undefined {
    // A host's ports share a vote, so they go one at a time.
    const sibling = this.#holders.get(voterOf(member));
    if (sibling) return this.#describe(sibling, 0);
    if (this.#used >= this.#limit) {
      const [holder] = this.#holders.values();
      const [out] = this.#census.out.members();
      return this.#describe(holder ?? out, this.#used - 1);
    }
    for (const [pool, serving] of this.#left) {
      if (serving > 1 || !pool.serves(member)) continue;
      return `no other member${pool.title && ` with ${pool.title}`} is serving`;
    }
  }

  #describe(member: Entry, others: number): string {
    const state = member.said === "draining" || member.said === "failing"
      ? `is ${member.said}`
      : "has the turn";
    return `${nameOf(member)} ${state}${others > 0 ? `, and ${others} more are out` : ""}`;
  }

  #spend(member: Entry): void {
    const voter = voterOf(member);
    if (!this.#holders.has(voter) && !this.#census.out.hasVoter(voter)) this.#used++;
    this.#holders.set(voter, member);
    for (const [pool, serving] of this.#left) {
      if (pool.serves(member)) this.#left.set(pool, serving - 1);
    }
  }
}
