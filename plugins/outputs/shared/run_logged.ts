import { causeOf, maskKeys } from "../../../lib/errors.ts";
import { LineSplitter } from "../../../lib/os/files/lines.ts";
import { runProcess } from "../../../lib/os/process/subprocess.ts";
import type { OutputContext } from "../../../lib/rgap/output.ts";

/** Runs a program and logs its output. Returns the cause of a failure. A limit of 0 is none. */
export async function runLogged(
  argv: readonly string[],
  limits: { readonly timeout: number; readonly wait_delay: number },
  { log, clock, signal }: Pick<OutputContext, "log" | "clock" | "signal">,
  input?: string,
): Promise<string | undefined> {
  const lines = {
    stdout: new LineSplitter((line): void => log.info(`stdout: ${line}`)),
    stderr: new LineSplitter((line): void => log.info(`stderr: ${line}`)),
  };
  try {
    const result = await runProcess({
      argv,
      input: input === undefined ? undefined : new TextEncoder().encode(input),
      timeoutMs: limits.timeout || undefined,
      waitDelayMs: limits.wait_delay || undefined,
      signal,
      onOutput: (stream, chunk): void => lines[stream].push(chunk),
    }, clock);
    return result.success ? undefined : result.summary;
  } catch (error) {
    return `cannot start: ${maskKeys(causeOf(error))}`;
  } finally {
    lines.stdout.end();
    lines.stderr.end();
  }
}
