// How many more members of a group may be out at once. No I/O.
import type { Census } from "../membership/census.ts";
import { type Entry, isPresent, voterOf } from "../membership/entry.ts";
import type { TurnClaim } from "../protocol/fields.ts";

/** `max_draining`: a number of members, or a percentage of the group. */
export type MaxDraining = { readonly count: number } | { readonly percent: number };

/** Members that share some traffic, and so must not all be out: a group, or a `match` in it. */
export interface Pool {
  /** Its labels in words, or empty for the whole group. */
  readonly title: string;
  readonly serving: number;
  serves(member: Entry): boolean;
}

/** A member that wants a turn or holds one. */
export interface Claimant {
  readonly member: Entry;
  readonly claim: TurnClaim | undefined;
}

// One command may need several ports of a host out at once. They then make the same claim.
function requestOf({ member, claim }: Claimant): string {
  return claim ? `${member.address} ${member.startedUs} ${claim.sinceUs}` : member.key;
}

function nameOf({ name, address }: Entry): string {
  return name ?? address;
}

/** Starts from the members that are out, and lets more out while the limit allows. */
export class Budget {
  readonly #census: Census;
  readonly #limit: number;
  readonly #left: Map<Pool, number>;
  readonly #holders = new Map<string, Claimant>();
  readonly #requests = new Set<string>();
  #used: number;

  constructor(
    max: MaxDraining,
    census: Census,
    pools: readonly Pool[],
    holders: readonly Claimant[],
  ) {
    this.#census = census;
    this.#used = census.out.size;
    this.#left = new Map(pools.map((pool) => [pool, pool.serving]));
    // A host that is rebooting in its turn is still one of the fleet.
    const away = new Set(holders.flatMap(({ member }) => isPresent(member) ? [] : voterOf(member)));
    const size = census.voters.present + away.size;
    this.#limit = "count" in max ? max.count : Math.max(1, Math.floor(size * max.percent / 100));
    for (const holder of holders) this.#spend(holder);
  }

  /** Lets a member out, or else says what stands in the way. */
  admit(claimant: Claimant): string | undefined {
    const { member } = claimant;
    const isCovered = this.#requests.has(requestOf(claimant));
    const obstacle = member.state !== "up"
      ? undefined
      : (isCovered ? undefined : this.#overLimit(claimant)) ?? this.#lastOfPool(member);
    if (obstacle === undefined) this.#spend(claimant);
    return obstacle;
  }

  #overLimit(claimant: Claimant): string | undefined {
    // A host's ports share a vote, so they go one request at a time.
    const sibling = this.#holders.get(voterOf(claimant.member));
    if (sibling && requestOf(sibling) !== requestOf(claimant)) {
      return this.#describe(sibling.member, 0);
    }
    if (this.#used >= this.#limit) {
      const [holder] = this.#holders.values();
      const [out] = this.#census.out.members();
      return this.#describe(holder?.member ?? out, this.#used - 1);
    }
  }

  #lastOfPool(member: Entry): string | undefined {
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

  #spend(claimant: Claimant): void {
    const { member } = claimant;
    // One that was out already got in free, and must not bring others with it.
    if (member.state === "up") this.#requests.add(requestOf(claimant));
    const voter = voterOf(member);
    if (!this.#holders.has(voter) && !this.#census.out.hasVoter(voter)) this.#used++;
    this.#holders.set(voter, claimant);
    for (const [pool, serving] of this.#left) {
      if (pool.serves(member)) this.#left.set(pool, serving - 1);
    }
  }
}
