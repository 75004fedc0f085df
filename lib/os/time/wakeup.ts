import type { Clock } from "./clock.ts";

/** Lets a loop sleep until there is work. Any number of pokes while it is busy wake it once. */
export class Wakeup {
  readonly #clock: Clock;
  readonly #signal: AbortSignal;
  #poked = false;
  #wake: (() => void) | undefined;

  constructor(clock: Clock, signal: AbortSignal) {
    this.#clock = clock;
    this.#signal = signal;
    signal.addEventListener("abort", (): void => this.poke());
  }

  poke(): void {
    this.#poked = true;
    this.#wake?.();
  }

  /** Waits for a poke, the timeout or an abort. Returns false on abort: the loop should end. */
  async wait(limitMs: number = Infinity): Promise<boolean> {
    if (!this.#poked && !this.#signal.aborted) {
      const { promise, resolve } = Promise.withResolvers<void>();
      const cancel = limitMs === Infinity ? undefined : this.#clock.after(limitMs, resolve);
      this.#wake = resolve;
      await promise;
      this.#wake = undefined;
      cancel?.();
    }
    this.#poked = false;
    return !this.#signal.aborted;
  }
}
