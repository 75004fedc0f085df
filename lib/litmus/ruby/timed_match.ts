import { createContext, Script } from "node:vm";

// A regex match blocks the whole process, so runaway backtracking is cut off after this long.
const LIMIT_MS = 100;
// In case the runtime has no thread free to time the match.
const LONGEST_WAIT_MS = 1000;

let sandbox: { script: Script; context: object } | undefined;

/** Whether the text matches, or nothing past the time limit. Throws if the regex cannot compile. */
export function timedMatch(
  regex: RegExp,
  text: string,
  limitMs: number = LIMIT_MS,
): boolean | undefined {
  sandbox ??= { script: new Script("match()"), context: createContext({}) };
  const startMs = performance.now();
  let matches: boolean | undefined;
  const match = (): void => {
    matches = regex.test(text);
    // If a script returns just as its time runs out, the runtime cuts off the code that runs next
    // instead, and drops every pending promise callback. So a slow match waits here to be cut off.
    const endMs = performance.now();
    if (endMs - startMs < limitMs / 2) return;
    while (performance.now() - endMs < LONGEST_WAIT_MS);
  };
  try {
    sandbox.script.runInContext(Object.assign(sandbox.context, { match }), { timeout: limitMs });
  } catch (error) {
    if ((error as Error | null)?.name === "SyntaxError") throw error;
  }
  return matches;
}
