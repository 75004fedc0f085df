/** A mistake that the user can fix. It prints as one line, with no stack. */
export class UserError extends Error {
  override name = "UserError";
}

/** Prefixes a {@link UserError}'s message with `where`. Any other error is returned unchanged. */
export function placed(where: string, error: unknown): unknown {
  return error instanceof UserError ? new UserError(`${where}: ${error.message}`) : error;
}

/** Runs `work`, and prefixes the message of any {@link UserError} that it throws with `where`. */
export function within<T>(where: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw placed(where, error);
  }
}

/** The cause of a failure as one short phrase, without the runtime's error numbers and calls. */
export function causeOf(error: unknown): string {
  const message = error instanceof Error ? error.message : String(error);
  // Deno's own message suggests a permission flag that our users cannot pass.
  if (message.startsWith("Requires all access")) {
    return "files under /dev, /proc and /sys are out of reach of a confined Deno program";
  }
  const system = /^(.*?) \(os error \d+\)/s.exec(message);
  return system ? system[1][0].toLowerCase() + system[1].slice(1) : message.split("\n", 1)[0];
}

/** Whether a system call failed with one of these errno names, such as `EBUSY`. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
}

/** Hides long runs of hex digits, which could be all or most of a misplaced secret key. */
export function maskKeys(text: string): string {
  return text.replace(/[0-9a-f]{21,}/gi, "<hidden>");
}

/** Prepares user input for a message: quoted, escaped, truncated, and with secret keys masked. */
export function quote(text: string): string {
  const masked = maskKeys(text);
  return JSON.stringify(masked.length > 100 ? `${masked.slice(0, 100)}…` : masked);
}

/** Truncates each word over 100 characters, for messages that quote their input. */
export function shortenWords(message: string): string {
  return message.replace(/(\S{100})\S+/g, "$1…");
}

/** Writes control characters as escapes, so that text cannot forge a line or steer a terminal. */
export function oneLine(text: string): string {
  return text.replace(
    // deno-lint-ignore no-control-regex
    /[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029]/g,
    (char: string): string => `\\x${char.charCodeAt(0).toString(16).padStart(2, "0")}`,
  );
}
