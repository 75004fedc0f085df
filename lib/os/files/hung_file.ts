// A call on a pipe with no other end, or on a hung mount, may never return and cannot be cancelled.
import { type Clock, endsWithin, systemClock } from "../time/clock.ts";

const LIMIT_MS = 5000;
const NO_ANSWER = `no answer within ${LIMIT_MS / 1000} s`;

// Files with a call that timed out and is still blocked. Each such call occupies one of the
// runtime's 32 threads, which the log and Web Crypto need too.
const abandoned = new Set<string>();

/** Whether an error, or its cause, is a timeout of a file operation. */
export function isHung(error: unknown): boolean {
  return error instanceof Deno.errors.TimedOut || (error instanceof Error && isHung(error.cause));
}

/**
 * Runs a file operation, or throws after a few seconds and leaves it running. Until that operation
 * ends, further calls for the same file throw at once.
 */
export async function unlessHung<T>(
  path: string,
  work: () => Promise<T>,
  clock: Clock = systemClock,
): Promise<T> {
  const hungMount = `${NO_ANSWER}; is its mount hung?`;
  // Stat first: an open resolves the path on the main thread, which a hung mount would block.
  const look = (): Promise<Deno.FileInfo | void> => Deno.stat(path).catch((): void => {});
  const info = await limited(path, look, hungMount, clock);
  // A pipe is tracked by inode, so that a file that replaces a hung pipe can be read.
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
 * Waits for a write however long it takes, since an abandoned write could land after a newer one.
 * Calls `complain` if the write takes more than a few seconds.
 */
export async function evenIfHung<T>(
  working: Promise<T>,
  complain: (problem: string) => void,
  clock: Clock = systemClock,
): Promise<T> {
  if (!await endsWithin(clock, LIMIT_MS, working)) complain(`${NO_ANSWER}; still waiting`);
  return await working;
}
