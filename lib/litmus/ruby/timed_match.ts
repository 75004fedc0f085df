import { createContext, Script } from "node:vm";

// A regex match blocks the whole process, so runaway backtracking is cut off after this long.
const LIMIT_MS = 100;

let sandbox: { script: Script; context: object } | undefined;

/** Whether the text matches, or nothing past the time limit. Throws if the regex cannot compile. */
export function timedMatch(regex: RegExp, text: string): boolean | undefined {
  sandbox ??= { script: new Script("regex.test(text)"), context: createContext({}) };
  try {
    const context = Object.assign(sandbox.context, { regex, text });
    return sandbox.script.runInContext(context, { timeout: LIMIT_MS });
  } catch (error) {
    if ((error as Error | null)?.name === "SyntaxError") throw error;
  }
}
