// An inlet reads a socket through libc alone, pausing so that one wake-up handles several
// datagrams. The runtime's socket is closed, as it would wake for each one even with no reader.
import { sleep, systemClock } from "../time/clock.ts";
import { breathe } from "../time/slices.ts";
import { BATCH_SIZE, type Sender } from "./udp_batch.ts";
import type { Shortcut } from "./udp_shortcut.ts";

// The pause between reads of a busy socket: short if its buffer could otherwise fill.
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
