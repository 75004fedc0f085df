// A launcher hides the runtime's variables from it, and sets some of its own. The commands that a
// program runs are the operator's, so they get the environment that the launcher was given.

/** Lists the variables that the launcher hid. Each value is in `RGAP_HIDDEN_` plus its name. */
export const HIDDEN_VARIABLE = "RGAP_HIDDEN";
/** Lists the variables that the launcher set for the runtime. */
export const TUNING_VARIABLE = "RGAP_TUNING";

const hidden: Record<string, string> = {};

/** Takes the launcher's variables out of the environment. Call it while that is still permitted. */
export function undoLauncher(): void {
  const mayUse = (variable: string): boolean =>
    Deno.permissions.querySync({ name: "env", variable }).state === "granted";
  // A program that may not read these runs no commands.
  if (!mayUse(TUNING_VARIABLE)) return;
  const listedIn = (variable: string): string[] => Deno.env.get(variable)?.match(/\w+/g) ?? [];
  for (const name of listedIn(TUNING_VARIABLE).filter(mayUse)) Deno.env.delete(name);
  Deno.env.delete(TUNING_VARIABLE);
  for (const name of listedIn(HIDDEN_VARIABLE)) {
    const value = Deno.env.get(`${HIDDEN_VARIABLE}_${name}`);
    if (value !== undefined) hidden[name] = value;
  }
}

/** The `env` to start an operator's command with: what was hidden, such as NODE_OPTIONS. */
export function hiddenVariables(): Record<string, string> {
  return { ...hidden };
}
