// A command's end of the socket, which outlasts a reload or a restart of the agent.
import { UserError } from "../../../errors.ts";
import { aborted, endsWithin, sleep, systemClock } from "../../../os/time/clock.ts";
import type { Channel, Outcome, Request, Response } from "./channel.ts";
import { dial } from "./socket.ts";

const REDIAL_PAUSE_MS = 100;
const GOODBYE_LIMIT_MS = 2000;

/** What every request of a command says. */
export type Common = Omit<Request, "step" | "owner">;

/** One command's talk with the agent. */
export class Session {
  readonly #path: string;
  readonly #common: Omit<Request, "step">;
  #channel: Channel<Request> | undefined;
  // A read that was given up on still takes the next line, so the next step must use it.
  #reading: Promise<Response | undefined> | undefined;

  private constructor(path: string, common: Common, channel: Channel<Request>) {
    this.#path = path;
    this.#common = { ...common, owner: crypto.randomUUID() };
    this.#channel = channel;
  }

  /** Throws a {@link UserError} if no agent is there now. */
  static async open(path: string, common: Common): Promise<Session> {
    return new Session(path, common, await dial(path));
  }

  /**
   * Runs the steps in order, and again from the first if the connection breaks. Gives their
   * outcomes, or nothing if the signal came first. Throws the agent's errors.
   */
  async run(
    steps: readonly Request["step"][],
    signal: AbortSignal,
    onWaiting: (text: string) => void,
    changes: Partial<Common> = {},
  ): Promise<Outcome[] | undefined> {
    const stopped = aborted(signal).then((): undefined => {});
    let outcomes: Outcome[] = [];
    while (outcomes.length < steps.length) {
      if (signal.aborted) return undefined;
      const step = steps[outcomes.length];
      this.#channel ??= await dial(this.#path).catch((): undefined => {});
      this.#channel?.write({ ...this.#common, ...changes, step });
      // Once `keep` is sent the drain stands, so to give up on it at once would be to lie.
      const limit = step === "keep" ? stopped.then(() => this.#pause(GOODBYE_LIMIT_MS)) : stopped;
      const done = await this.#outcome(limit, onWaiting);
      if (done) outcomes.push(done);
      else if (!signal.aborted) {
        outcomes = [];
        this.#hangUp();
        onWaiting(`the agent does not answer at ${this.#path}`);
        await sleep(systemClock, REDIAL_PAUSE_MS, signal);
      }
    }
    return outcomes;
  }

  /** Until the signal, has each new agent keep the drain, so that no other command can end it. */
  async hold(signal: AbortSignal): Promise<void> {
    const stopped = aborted(signal);
    while (!signal.aborted) {
      await Promise.race([this.#read(), stopped]);
      if (signal.aborted) return;
      this.#hangUp();
      // A new agent that knows of no drain has nothing to keep.
      if (!await this.run(["keep"], signal, (): void => {}).catch((): undefined => {})) {
        await stopped;
        this.#hangUp();
      }
    }
  }

  /** Hangs up, and gives the agent a moment to undo what was left half done. */
  async close(): Promise<void> {
    await this.#channel?.closeWrite();
    const readAll = async (): Promise<void> => {
      while (await this.#read()) this.#reading = undefined;
    };
    await endsWithin(systemClock, GOODBYE_LIMIT_MS, readAll());
    this.#hangUp();
  }

  async #outcome(
    limit: Promise<undefined>,
    onWaiting: (text: string) => void,
  ): Promise<Outcome | undefined> {
    while (true) {
      const response = await Promise.race([this.#read(), limit]);
      if (!response) return undefined;
      this.#reading = undefined;
      if (response.error !== undefined) throw new UserError(response.error);
      if (response.done) return response.done;
      if (response.waiting) onWaiting(response.waiting);
    }
  }

  #read(): Promise<Response | undefined> {
    return this.#reading ??= this.#channel?.read() ?? Promise.resolve(undefined);
  }

  async #pause(ms: number): Promise<undefined> {
    await sleep(systemClock, ms);
  }

  #hangUp(): void {
    this.#channel?.close();
    this.#channel = this.#reading = undefined;
  }
}
