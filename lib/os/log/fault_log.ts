import type { Clock } from "../time/clock.ts";
import type { Logger } from "./log.ts";

const REMINDER_MS = 60_000;
// The least time between errors, so that a flapping or changing fault cannot flood the log.
const QUIET_MS = 1000;

/** Logs work that is retried: when it starts failing, a reminder each minute, and its recovery. */
export class FaultLog {
  readonly #log: Logger;
  readonly #clock: Clock;
  #logged: string | undefined;
  #loggedAtMs = -Infinity;

  constructor(log: Logger, clock: Clock) {
    this.#log = log;
    this.#clock = clock;
  }

  failed(message: string): void {
    const nowMs = this.#clock.monotonicMs();
    if (nowMs - this.#loggedAtMs < (message === this.#logged ? REMINDER_MS : QUIET_MS)) return;
    this.#logged = message;
    this.#loggedAtMs = nowMs;
    this.#log.error(message);
  }

  /** Logs the message only if a failure was logged before. */
  recovered(message: string): void {
    if (this.#logged !== undefined) this.#log.info(message);
    this.#logged = undefined;
  }
}
