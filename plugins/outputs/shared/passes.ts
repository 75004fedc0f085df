import type { Clock } from "../../../lib/os/time/clock.ts";
import type { Progress } from "./drains.ts";

/** Knows whether an output that works in passes over whole groups has applied a given change. */
export class Passes {
  /** What a change that is not applied yet is waiting for. */
  waitingFor: string;
  readonly #clock: Clock;
  // Counted, so that a member does not wait for the changes that others make after its own.
  #changes = 1;
  #applied = 0;
  #appliedAtMs = 0;

  constructor(clock: Clock, waitingFor: string) {
    this.#clock = clock;
    this.waitingFor = waitingFor;
  }

  /** Whether something has changed since the last pass that succeeded began. */
  get isBehind(): boolean {
    return this.#applied < this.#changes;
  }

  noteChange(): void {
    this.#changes++;
  }

  /** Call it before reading the members, and call what it gives once they have been applied. */
  begin(): () => void {
    const changes = this.#changes;
    return (): void => {
      if (changes > this.#applied) this.#appliedAtMs = this.#clock.monotonicMs();
      this.#applied = changes;
    };
  }

  /** Follows the changes so far. `obstacle` is asked after each pass, and can still say pending. */
  follow(obstacle?: () => string | undefined): Progress {
    const wanted = this.#changes;
    let seen = 0;
    let progress: string | number = "";
    return (): string | number => {
      if (this.#applied < wanted) return this.waitingFor;
      if (seen === this.#applied) return progress;
      seen = this.#applied;
      return progress = obstacle?.() ??
        (typeof progress === "number" ? progress : this.#appliedAtMs);
    };
  }
}
