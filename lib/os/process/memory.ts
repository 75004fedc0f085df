// Keeps a program's memory flat. Left alone, V8 lets some 8 MB of garbage pile up in old space,
// which can take hours and looks like a leak. Native memory that the garbage holds grows with it,
// and glibc keeps what is freed.
import { type Clock, sleep } from "../time/clock.ts";
import { loadFromLibc } from "./ffi.ts";

const CALLS = { malloc_trim: { parameters: ["usize"], result: "i32" } } as const;
// Forcing garbage collection of a larger heap would stall service, and V8 collects a large heap
// often enough by itself.
const LARGEST_HEAP_BYTES = 32 << 20;

/**
 * Collects garbage and trims malloc's heap at every interval, which takes a few milliseconds, as
 * far as V8's flags and the permissions allow. Call it before `--allow-ffi` is given up.
 */
export async function keepMemoryLow(
  intervalMs: number,
  clock: Clock,
  signal: AbortSignal,
): Promise<void> {
  const { gc } = globalThis as { gc?: () => void };
  const trim = loadFromLibc(CALLS)?.malloc_trim;
  // The first collection comes early, but leaves time for startup to finish.
  for (let pauseMs = 500; !signal.aborted; pauseMs = intervalMs) {
    await sleep(clock, pauseMs, signal);
    if (signal.aborted) return;
    if (Deno.memoryUsage().heapUsed <= LARGEST_HEAP_BYTES) gc?.();
    trim?.(0n);
  }
}
