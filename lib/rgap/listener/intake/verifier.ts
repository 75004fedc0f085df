// Signatures: a quick check of every datagram, and Web Crypto's of those that would change a group.
import { type Entry, memberKey } from "../../../membership/entry.ts";
import { HostKey, type MemberKey } from "../../../protocol/key.ts";
import type { GroupSettings } from "../config/group_settings.ts";
import type { Arrival } from "./arrival.ts";
import type { DropReason } from "./drops.ts";

/** Changes that may wait for Web Crypto. One that is turned away comes again next round. */
export const MOST_PENDING = 20_000;
const SLAB_BYTES = 2048;

/** The key that signed a datagram. A member's host key is kept, to spare deriving it again. */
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

// Each verdict in flight takes a thread, which takes memory; but a backlog needs more of them, since
// a busy socket lets only those in flight finish on each turn of the event loop.
function lanesFor(backlog: number): number {
  return Math.min(32, 4 + (backlog >> 7));
}

/** A bounded queue of datagrams that wait for Web Crypto. */
export class Verifier {
  readonly #onVerdict: (arrival: Arrival, isAuthentic: boolean) => void;
  // The newest for each agent of a member, so that copies of one captured datagram cannot fill it.
  #waiting = new Map<string, Arrival>();
  #inHand = 0;
  #spare = new Uint8Array();
  #verifying: Promise<void> | undefined;

  constructor(onVerdict: (arrival: Arrival, isAuthentic: boolean) => void) {
    this.#onVerdict = onVerdict;
  }

  /** Queues a copy. Says if it took an older one's place, or why it was turned away. */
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
      // A copy, or V8 would see what `decode` makes live long, and make it all in old space.
      announcement: { ...announcement },
      datagram: this.#keep(arrival.datagram),
    });
    this.#verifying ??= this.#verifyAll();
    return rivalUs === undefined ? "queued" : "replaced";
  }

  /** Resolves when no verdict is pending. */
  async settled(): Promise<void> {
    await this.#verifying;
  }

  // Copies share buffers, since each buffer is work for the collector while DNS waits.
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
