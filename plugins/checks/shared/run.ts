import { concat } from "../../../lib/bytes.ts";
import type { CheckContext } from "../../../lib/litmus/check.ts";
import { runProcess } from "../../../lib/os/process/subprocess.ts";

const MOST_SHOWN_BYTES = 200;
// How long to wait, after a program exits, for output that its child processes are still writing.
const WAIT_DELAY_MS = 200;

/** What a program printed, and why it failed if it did. */
export interface Ran {
  readonly stdout: Uint8Array;
  /** Whether there was more output than the limit. */
  readonly cut: boolean;
  readonly failure?: string;
}

/** Runs a program, and leaves nothing of its process group behind. Throws at the time limit. */
export async function run(argv: string[], limitBytes: number, context: CheckContext): Promise<Ran> {
  const { signal, clock } = context;
  // Keep one byte past each limit, to detect that the output was cut.
  const room = { stdout: Math.max(limitBytes, MOST_SHOWN_BYTES) + 1, stderr: MOST_SHOWN_BYTES + 1 };
  const kept: Record<keyof typeof room, Uint8Array[]> = { stdout: [], stderr: [] };
  const { success, summary } = await runProcess({
    argv,
    signal,
    waitDelayMs: WAIT_DELAY_MS,
    killsLeftovers: true,
    onOutput(stream, chunk): void {
      if (room[stream] > 0) kept[stream].push(chunk.slice(0, room[stream]));
      room[stream] -= chunk.length;
    },
  }, clock);
  const stdout = concat(kept.stdout);
  // Nagios plugins give their reason on standard output.
  const said = [excerpt(stdout), excerpt(concat(kept.stderr))].filter(Boolean).join("; ");
  if (!success) signal.throwIfAborted();
  const failure = success ? undefined : said ? `${summary}: ${said}` : summary;
  return { stdout, cut: stdout.length > limitBytes, failure };
}

/** The start of a program's output, as one line for a reason. */
export function excerpt(output: Uint8Array): string {
  const text = new TextDecoder().decode(output.subarray(0, MOST_SHOWN_BYTES));
  // Drop a truncated last word: a URI cut before its @ would not have its password masked.
  const whole = output.length > MOST_SHOWN_BYTES ? text.replace(/\S*$/, "…") : text;
  return whole.trim().replace(/\s+/g, " ");
}

/** The whole output of a program that must succeed. */
export async function outputOf(
  argv: string[],
  limitBytes: number,
  context: CheckContext,
): Promise<Uint8Array> {
  const { stdout, cut, failure } = await run(argv, limitBytes, context);
  if (failure) throw new Error(`${argv[0]}: ${failure}`);
  if (cut) throw new Error(`${argv[0]} printed more than ${limitBytes} bytes`);
  return stdout;
}
