// Signatures: a synchronous HMAC for every datagram, then Web Crypto for any that changes a group.
import { type Entry, memberKey } from "../../../membership/entry.ts";
import { HostKey, type MemberKey } from "../../../protocol/key.ts";
import type { GroupSettings } from "../config/group_settings.ts";
import type { Arrival } from "./arrival.ts";
import type { DropReason } from "./drops.ts";

/** The most datagrams that may wait for Web Crypto. An agent repeats a dropped one next round. */
export const MOST_PENDING = 20_000;
const SLAB_BYTES = 2048;

/** Finds the key that signed a datagram. The member's cached host key saves deriving it again. */
export function screen(
  datagram: Uint8Array,
  { keys, masters }: GroupSettings,
  member: Entry | undefined,
): MemberKey | undefined {
  const last = member?.signer;
  if (last instanceof HostKey && last.isFromOneOf(masters) && last.screen(datagram)) return last;
  for (const key of keys) if (key.screen(datagram)) return key;
  for (const master of masters) if (master.screen(datagram)) return new HostKey(master, datagram);
}

// How many verifications run at once. Each takes a thread, and so memory; but a backlog needs more,
// since with a busy socket only those in flight finish in each turn of the event loop.
function lanesFor(backlog: number): number {
  return Math.min(32, 4 + (backlog >> 7));
}

/** A bounded queue of datagrams that wait for Web Crypto. */
export class Verifier {
  readonly #onVerdict: (arrival: Arrival, isAuthentic: boolean) => void;
  // The newest datagram per member and agent, so that replays of one cannot fill the queue.
  #waiting = new Map<string, Arrival>();
  #inHand = 0;
  #spare = new Uint8Array();
  #verifying: Promise<void> | undefined;

  constructor(onVerdict: (arrival: Arrival, isAuthentic: boolean) => void) {
    this.#onVerdict = onVerdict;
  }

  /** Queues a copy of the datagram. Says if it replaced an older one, or why it was dropped. */
  add(arrival: Arrival): "queued" | "replaced" | DropReason {
    const { announcement } = arrival;
    const id = `${memberKey(announcement)}${announcement.group} ${announcement.fields?.startedUs}`;
    const rivalUs = this.#waiting.get(id)?.announcement.timestampUs;
    if (rivalUs === undefined) {
      if (this.#waiting.size + this.#inHand >= MOST_PENDING) return "overloaded";
    } else if (announcement.timestampUs <= rivalUs) {
      return announcement.timestampUs === rivalUs ? "duplicate" : "replayed";
    }
    this.#waiting.set(id, {
      ...arrival,
      // Copied, or V8 would see `decode`'s results survive, and allocate them all in old space.
      announcement: { ...announcement },
      datagram: this.#keep(arrival.datagram),
    });
    this.#verifying ??= this.#verifyAll();
    return rivalUs === undefined ? "queued" : "replaced";
  }

  /** Resolves when no datagram is waiting for Web Crypto. */
  async settled(): Promise<void> {
    await this.#verifying;
  }

  // Copies share slabs, since each buffer adds to garbage collection pauses, which delay DNS.
  #keep(datagram: Uint8Array): Uint8Array {
    if (this.#spare.length < datagram.length) this.#spare = new Uint8Array(SLAB_BYTES);
    const copy = this.#spare.subarray(0, datagram.length);
    this.#spare = this.#spare.subarray(datagram.length);
    copy.set(datagram);
    return copy;
  }

  async #verifyAll(): Promise<void> {
    while (this.#waiting.size > 0) {
      const batch = this.#waiting.values();
      this.#inHand = this.#waiting.size;
      this.#waiting = new Map();
      await Promise.all(Array.from({ length: lanesFor(this.#inHand) }, async (): Promise<void> => {
        for (const arrival of batch) {
          this.#onVerdict(arrival, await arrival.key.verify(arrival.datagram));
          this.#inHand--;
        }
      }));
    }
    this.#verifying = undefined;
  }
}
