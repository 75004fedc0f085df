import { breathe } from "../../../lib/os/time/slices.ts";

/**
 * Makes answers one at a time. Requests for one that is under way share it, so that no number of
 * clients, with whatever filters, can multiply the work in a turn of the event loop, or the memory.
 */
export class AnswerQueue<T> {
  readonly #making = new Map<string, Promise<T>>();
  #last: Promise<unknown> = Promise.resolve();

  get(key: string, make: () => Promise<T>): Promise<T> {
    return this.#making.getOrInsertComputed(key, (): Promise<T> => {
      const answer = this.#last.then(make).finally((): void => void this.#making.delete(key));
      this.#last = answer.then(breathe, breathe);
      return answer;
    });
  }
}
