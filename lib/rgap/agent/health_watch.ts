import type { Clock } from "../../os/time/clock.ts";
import { Wakeup } from "../../os/time/wakeup.ts";
import type { Probe } from "./health.ts";
import { Debouncer, type Status, type Steadiness, UP } from "./status.ts";

// A second question lets a force overtake a slow answer. More would bury a slow endpoint.
const MOST_OPEN_QUESTIONS = 2;
// After a deploy, somebody is waiting for the first good answer.
const EAGER_INTERVAL_MS = 200;
const EAGER_FOR_MS = 30_000;

/** How to follow a service's health. */
export interface HealthOptions extends Steadiness {
  readonly probe: Probe;
  readonly intervalMs: number;
  readonly timeoutMs: number;
}

/** Follows a service's health. Without options, the service is always up. */
export class HealthWatch {
  readonly #options: HealthOptions | undefined;
  readonly #clock: Clock;
  #status: Status | undefined;
  #debouncer: Debouncer | undefined;
  // Oldest first.
  readonly #open: AbortController[] = [];
  #due: Wakeup | undefined;
  #isOverdue = false;
  #eagerUntilMs = -Infinity;

  /** `status` is what an earlier agent last found, and stands until the first verdict. */
  constructor(options: HealthOptions | undefined, clock: Clock, status?: Status) {
    this.#options = options;
    this.#clock = clock;
    this.#status = options ? status : UP;
    this.#debouncer = options && new Debouncer(options, status?.state);
  }

  /** Unknown until the first verdict. */
  get status(): Status | undefined {
    return this.#status;
  }

  /** Takes one answer for the verdict, whatever `--rise` and `--fall` are. */
  async askOnce(signal: AbortSignal): Promise<void> {
    if (!this.#options) return;
    const { probe, timeoutMs, canFail } = this.#options;
    const answer = await probe({ timeoutMs, clock: this.#clock, signal });
    this.#status = new Debouncer({ rise: 1, fall: 1, canFail }).next(answer);
  }

  /** Asks until the signal aborts, and calls back after each verdict. */
  async run(onVerdict: () => void, signal: AbortSignal): Promise<void> {
    const options = this.#options;
    if (!options) return;
    this.#due = new Wakeup(this.#clock, signal);
    let pauseMs: number;
    do {
      this.#isOverdue = this.#open.length >= MOST_OPEN_QUESTIONS;
      if (!this.#isOverdue) this.#ask(options, onVerdict);
      const isEager = this.#clock.monotonicMs() < this.#eagerUntilMs;
      pauseMs = Math.min(options.intervalMs, isEager ? EAGER_INTERVAL_MS : Infinity);
    } while (await this.#due.wait(pauseMs));
    this.#close(Infinity);
  }

  /** Forgets every answer, even those on their way, and asks again at once. */
  startAfresh(): void {
    if (!this.#options) return;
    this.#close(Infinity);
    this.#status = undefined;
    this.#debouncer = new Debouncer(this.#options);
    this.#eagerUntilMs = this.#clock.monotonicMs() + EAGER_FOR_MS;
    this.#due?.poke();
  }

  async #ask({ probe, timeoutMs }: HealthOptions, onVerdict: () => void): Promise<void> {
    const question = new AbortController();
    this.#open.push(question);
    const answer = await probe({ timeoutMs, clock: this.#clock, signal: question.signal });
    if (question.signal.aborted) return;
    const at = this.#open.indexOf(question);
    this.#open.splice(at, 1);
    if (typeof answer !== "string") {
      // What was asked before this is out of date.
      this.#close(at);
      if (answer.state === "up") this.#eagerUntilMs = -Infinity;
    }
    if (this.#isOverdue) this.#due?.poke();
    const status = this.#debouncer!.next(answer);
    if (!status) return;
    this.#status = status;
    onVerdict();
  }

  #close(count: number): void {
    for (const question of this.#open.splice(0, count)) question.abort();
  }
}
