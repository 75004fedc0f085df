import type { Clock } from "../../../lib/os/time/clock.ts";
import type { Progress } from "./drains.ts";

/** Tracks which changes have been applied by an output that rewrites whole groups in passes. */
export class Passes {
  /** What a change that is not applied yet is waiting for. */
  waitingFor: string;
  readonly #clock: Clock;
  // A counter, not a flag, so that a member waits only for its own change and not for later ones.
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

  /** Starts a pass. Call it before reading the members, and call its result after applying them. */
  begin(): () => void {
    const changes = this.#changes;
    return (): void => {
      if (changes > this.#applied) this.#appliedAtMs = this.#clock.monotonicMs();
      this.#applied = changes;
    };
  }

  /**
   * Returns the progress of the changes noted so far. Once they are applied, `obstacle` is called
   * after each pass, and may return a reason to stay pending.
   */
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
