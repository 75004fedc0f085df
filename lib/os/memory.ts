// Keeps a program that mostly sleeps small. V8 would let some 8 MB of garbage pile up in old space,
// and glibc would keep as much again that the runtime needed only to read the program.
import { type Clock, sleep } from "./clock.ts";
import { loadFromLibc } from "./ffi.ts";

const CALLS = { malloc_trim: { parameters: ["usize"], result: "i32" } } as const;
const PAUSE_MS = 10_000;

/**
 * Gives memory back now and then, which takes a few milliseconds, until the signal aborts. Call it
 * before `--allow-ffi` is given up. It does what the permissions and V8's flags allow.
 */
export async function keepMemoryLow(clock: Clock, signal: AbortSignal): Promise<void> {
  const { gc } = globalThis as { gc?: () => void };
  const trim = loadFromLibc(CALLS)?.malloc_trim;
  // The first pause is short, but lets the start go first.
  for (let pauseMs = 500; !signal.aborted; pauseMs = PAUSE_MS) {
    await sleep(clock, pauseMs, signal);
    if (signal.aborted) return;
    gc?.();
    trim?.(0n);
  }
}
