import { memberKey, type Now } from "../../membership/table.ts";
import type { Clock } from "../../os/clock.ts";
import type { Logger } from "../../os/log.ts";
import type { UdpPeer } from "../../os/udp.ts";
import { type Announcement, decode } from "../../protocol/announcement.ts";
import type { Key } from "../../protocol/key.ts";
import type { Counter, Counters } from "../output.ts";
import { Drops } from "./drops.ts";
import type { Group } from "./group.ts";
import type { Groups } from "./groups.ts";

/** Changes that may wait for Web Crypto. One that is turned away comes again next round. */
export const MOST_PENDING = 20_000;
const SLAB_BYTES = 2048;

// Each verdict in flight takes a thread, which takes memory; but a backlog needs more of them, since
// a busy socket lets only those in flight finish on each turn of the event loop.
function lanesFor(backlog: number): number {
  return Math.min(32, 4 + (backlog >> 7));
}

interface Pending {
  readonly announcement: Announcement;
  readonly datagram: Uint8Array;
  readonly from: UdpPeer;
  readonly group: Group;
  readonly key: Key;
}

/**
 * Takes datagrams through one order of checks: shape, group, signature, freshness, then state.
 * A refresh is applied at once; anything that would change a group waits for Web Crypto.
 */
export class Receiver {
  readonly drops: Drops;
  readonly #groups: Groups;
  readonly #clock: Clock;
  readonly #accepted: Counter;
  // The newest per member, so that copies of one captured datagram cannot fill it.
  #waiting = new Map<string, Pending>();
  #inHand = 0;
  #spare = new Uint8Array();
  #verifying: Promise<void> | undefined;

  constructor(groups: Groups, clock: Clock, log: Logger, counters: Counters) {
    this.#groups = groups;
    this.#clock = clock;
    this.drops = new Drops(clock, log, counters);
    this.#accepted = counters.get("rgap_announcements_total", "Announcements that were accepted.");
  }

  receive(datagram: Uint8Array, from: UdpPeer): void {
    const announcement = decode(datagram);
    if (typeof announcement === "string") return this.drops.add(announcement, from);

    const group = this.#groups.find(announcement.group);
    const settings = group?.settings;
    if (!settings) return this.drops.add("unknown_group", from, announcement);

    const key = settings.keys.find((key): boolean => key.screen(datagram));
    if (!key) return this.drops.add("signature", from, announcement);

    const now = this.#now();
    const aheadMs = announcement.timestampUs / 1000 - now.wallMs;
    if (Math.abs(aheadMs) > settings.clockSkewMs) {
      return this.drops.add(aheadMs > 0 ? "future" : "stale", from, announcement);
    }

    const outcome = group.refresh(announcement, now);
    if (outcome === "refreshed") this.#accepted.value++;
    else if (outcome !== "would change") this.drops.add(outcome, from, announcement);
    else {
      // A copy, or V8 would see what `decode` makes live long, and make it all in old space.
      const kept = { ...announcement };
      this.#enqueue({ announcement: kept, datagram: this.#keep(datagram), from, group, key });
    }
  }

  /** Resolves when no verdict is pending. */
  async settled(): Promise<void> {
    await this.#verifying;
  }

  #now(): Now {
    return { wallMs: this.#clock.wallMs(), monotonicMs: this.#clock.monotonicMs() };
  }

  // Copies share buffers, since each buffer is work for the collector while DNS waits.
  #keep(datagram: Uint8Array): Uint8Array {
    if (this.#spare.length < datagram.length) this.#spare = new Uint8Array(SLAB_BYTES);
    const copy = this.#spare.subarray(0, datagram.length);
    this.#spare = this.#spare.subarray(datagram.length);
    copy.set(datagram);
    return copy;
  }

  #enqueue(pending: Pending): void {
    const { announcement, from } = pending;
    const id = memberKey(announcement) + announcement.group;
    const rivalUs = this.#waiting.get(id)?.announcement.timestampUs;
    if (rivalUs === undefined) {
      if (this.#waiting.size + this.#inHand >= MOST_PENDING) {
        return this.drops.add("overloaded", from, announcement);
      }
    } else if (announcement.timestampUs <= rivalUs) {
      const reason = announcement.timestampUs === rivalUs ? "duplicate" : "replayed";
      return this.drops.add(reason, from, announcement);
    } else this.#accepted.value++; // The rival, which this one supersedes.
    this.#waiting.set(id, pending);
    this.#verifying ??= this.#verifyAll();
  }

  async #verifyAll(): Promise<void> {
    while (this.#waiting.size > 0) {
      const batch = this.#waiting.values();
      this.#inHand = this.#waiting.size;
      this.#waiting = new Map();
      await Promise.all(Array.from({ length: lanesFor(this.#inHand) }, async (): Promise<void> => {
        for (const pending of batch) {
          await this.#verify(pending);
          this.#inHand--;
        }
      }));
    }
    this.#verifying = undefined;
  }

  async #verify({ announcement, datagram, from, group, key }: Pending): Promise<void> {
    // The wait may outlast the group, or a tombstone that would have refused this.
    const authentic = group.settings && await key.verify(datagram);
    if (!group.settings) return;
    const now = this.#now();
    const isOver = announcement.timestampUs / 1000 + group.settings.expireMs <= now.wallMs;
    const reason = !authentic ? "signature" : isOver ? "stale" : group.apply(announcement, now);
    if (reason) this.drops.add(reason, from, announcement);
    else this.#accepted.value++;
  }
}
