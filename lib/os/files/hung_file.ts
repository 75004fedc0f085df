// A call on a pipe with no other end, or on a hung mount, may never return and cannot be cancelled.
import { type Clock, endsWithin, systemClock } from "../time/clock.ts";

const LIMIT_MS = 5000;
const NO_ANSWER = `no answer within ${LIMIT_MS / 1000} s`;

// Each call that we gave up on holds one of the 32 threads that the log and Web Crypto need too.
const abandoned = new Set<string>();

/** Whether an error, or its cause, is that of a file that did not answer. */
export function isHung(error: unknown): boolean {
  return error instanceof Deno.errors.TimedOut || (error instanceof Error && isHung(error.cause));
}

/**
 * Works on a file, or throws after a few seconds and leaves the work behind. Until that work has
 * ended, the same file is refused at once.
 */
export async function unlessHung<T>(
  path: string,
  work: () => Promise<T>,
  clock: Clock = systemClock,
): Promise<T> {
  const hungMount = `${NO_ANSWER}; is its mount hung?`;
  // First, because an open would look the path up on the main thread.
  const look = (): Promise<Deno.FileInfo | void> => Deno.stat(path).catch((): void => {});
  const info = await limited(path, look, hungMount, clock);
  // By inode, so that a file put in the pipe's place is read.
  return info?.isFifo
    ? await limited(`\0${info.dev} ${info.ino}`, work, `it is a pipe, and gave ${NO_ANSWER}`, clock)
    : await limited(path, work, hungMount, clock);
}

async function limited<T>(
  id: string,
  work: () => Promise<T>,
  problem: string,
  clock: Clock,
): Promise<T> {
  if (!abandoned.has(id)) {
    const working = work();
    if (await endsWithin(clock, LIMIT_MS, working)) return await working;
    abandoned.add(id);
    working.catch((): void => {}).then((): boolean => abandoned.delete(id));
  }
  throw new Deno.errors.TimedOut(problem);
}

/**
 * Waits for a write however long it takes, since one that is left behind could land after a newer
 * one. `complain` hears the problem if that is more than a few seconds.
 */
export async function evenIfHung<T>(
  working: Promise<T>,
  complain: (problem: string) => void,
  clock: Clock = systemClock,
): Promise<T> {
  if (!await endsWithin(clock, LIMIT_MS, working)) complain(`${NO_ANSWER}; still waiting`);
  return await working;
}
