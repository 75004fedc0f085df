import type { Clock } from "../../os/time/clock.ts";
import { Wakeup } from "../../os/time/wakeup.ts";
import { CLAIM_INTERVAL_MS } from "../../turns/request.ts";
import type { Word } from "./announcer.ts";

// The pauses between the repeats of a change, against loss.
const REPEAT_PAUSES_MS = [50, 200, 750];
// Rounds only ever come early, so jitter cannot make a member expire.
const JITTER = 0.1;
// A round whose receipt is missing is sent again after a quarter and a half of its interval.
const RESEND_SHARES = [0.25, 0.5];
const LONGEST_RESEND_SPAN_MS = 2000;
// Listeners only ever answer, so whoever waits for one has to keep asking.
const QUICK_POLL_MS = 40;
const QUICK_FOR_MS = 3000;
const SLOW_POLL_MS = 0.8 * CLAIM_INTERVAL_MS;

/** When to announce. */
export interface Schedule {
  readonly intervalMs: number;
  /** Repeat each change and jitter the rounds. Off, it sends exactly as the original does. */
  readonly closedLoop: boolean;
}

/** What the rounds say, and how. */
export interface Speaker {
  /** What to say now. There is nothing before the first health verdict. */
  word(): Word | undefined;
  announce(word: Word): void;
  /** Announces only to the destinations that have answered nothing since then. */
  resend(word: Word, sinceMs: number): void;
}

/** Decides when a service is announced. */
export class Rounds {
  readonly #schedule: Schedule;
  readonly #speaker: Speaker;
  readonly #clock: Clock;
  readonly #due: Wakeup;
  #repeatPausesMs: number[] = [];
  #hurriedAtMs = -Infinity;

  constructor(schedule: Schedule, speaker: Speaker, clock: Clock, signal: AbortSignal) {
    this.#schedule = schedule;
    this.#speaker = speaker;
    this.#clock = clock;
    this.#due = new Wakeup(clock, signal);
  }

  /** The word has changed: says it at once, and a few times more. */
  changed(): void {
    this.#repeatPausesMs = [...REPEAT_PAUSES_MS];
    this.hurry();
  }

  /** Starts a round at once. */
  hurry(): void {
    this.#hurriedAtMs = this.#clock.monotonicMs();
    this.#due.poke();
  }

  /** Announces from the first `hurry` or `changed` until the signal aborts. */
  async run(): Promise<void> {
    const spanMs = Math.min(this.#schedule.intervalMs, LONGEST_RESEND_SPAN_MS);
    let isOn = await this.#due.wait();
    while (isOn) {
      const startMs = this.#clock.monotonicMs();
      const word = this.#speaker.word();
      if (word) this.#speaker.announce(word);
      const resend = (): void => word && this.#speaker.resend(word, startMs);
      const cancels = RESEND_SHARES.map((share) => this.#clock.after(share * spanMs, resend));
      isOn = await this.#due.wait(word ? this.#pauseMs(word, startMs) : Infinity);
      for (const cancel of cancels) cancel();
    }
  }

  #pauseMs({ state, turn, isWatched }: Word, nowMs: number): number {
    const { intervalMs, closedLoop } = this.#schedule;
    if (!closedLoop) return intervalMs;
    const repeatMs = this.#repeatPausesMs.shift() ?? Infinity;
    const isQuick = isWatched && nowMs - this.#hurriedAtMs < QUICK_FOR_MS;
    const pollMs = isQuick ? QUICK_POLL_MS : isWatched || turn ? SLOW_POLL_MS : Infinity;
    const soonMs = Math.min(repeatMs, pollMs);
    // Once it has been said, a host that left is silent, as one that stopped is.
    if (state === "left" && soonMs === Infinity) return Infinity;
    return Math.min(soonMs, intervalMs * (1 - JITTER * Math.random()));
  }
}
