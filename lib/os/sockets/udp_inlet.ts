// Reading a socket whose datagrams can wait a moment, so that one wake serves several. The runtime
// has no part in it, since it would wake for each datagram even while nobody is reading.
import { sleep, systemClock } from "../time/clock.ts";
import { breathe } from "../time/slices.ts";
import { BATCH_SIZE, type Sender } from "./udp_batch.ts";
import type { Shortcut } from "./udp_shortcut.ts";

// How long a busy socket is left to gather. The short pause is for one that could fill its buffer.
const GATHER_MS = { long: 20, short: 2 };
const MANY = 8;

/** Each inlet waits on one of the runtime's 32 threads, which files and Web Crypto need too. */
export const MOST_INLETS = 8;

/** Reads until the shortcut is closed. A quiet socket is read as soon as it has anything. */
export async function gather(
  shortcut: Shortcut,
  take: (bytes: Uint8Array, from: Sender) => void,
): Promise<void> {
  for (let heardAtMs = -Infinity; shortcut.isOpen;) {
    const count = shortcut.read(take);
    const nowMs = systemClock.monotonicMs();
    const isBusy = count > 1 || (count === 1 && nowMs - heardAtMs < GATHER_MS.long);
    if (count > 0) heardAtMs = nowMs;
    if (count === BATCH_SIZE) await breathe();
    else if (isBusy) await sleep(systemClock, count < MANY ? GATHER_MS.long : GATHER_MS.short);
    else await shortcut.readable();
  }
}
