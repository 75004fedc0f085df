import * as decode from "../../lib/config/decode.ts";
import { causeOf, maskKeys } from "../../lib/errors.ts";
import { FaultLog } from "../../lib/os/fault_log.ts";
import { LineSplitter } from "../../lib/os/lines.ts";
import { runProcess } from "../../lib/os/subprocess.ts";
import { Wakeup } from "../../lib/os/wakeup.ts";
import { addressLines } from "../../lib/rgap/member_text.ts";
import type { OutputContext, OutputPlugin, SpecContext } from "../../lib/rgap/output.ts";
import { commandLine } from "./spec.ts";

interface Options {
  readonly group: bigint;
  readonly command: readonly string[];
  /** 0 means no limit, here and in `wait_delay`. */
  readonly timeout: number;
  readonly wait_delay: number;
  /** Attempts in all. */
  readonly retries: number;
  /** The pause before another round of attempts. Without it, only a change starts one. */
  readonly retry_every?: number;
}

// The Go rgap reads a negative timeout as none.
function timeout(value: unknown, path: string): number {
  const size = String(value).replace(/^\s*-(?=[\d.])/, "");
  if (size === String(value)) return decode.optional(decode.durationMs, 0)(value, path);
  decode.durationMs(size, path);
  return 0;
}

function parse(spec: unknown, { path, group }: SpecContext): Options {
  const options = decode.object({
    group,
    command: commandLine,
    timeout,
    wait_delay: decode.optional(decode.durationMs, 100),
    retries: decode.optional(decode.integer(-(2 ** 63), 2 ** 63), 1),
    retry_every: decode.optional(decode.positiveDurationMs),
  })(spec, path);
  return { ...options, retries: Math.max(1, options.retries) };
}

async function run(options: Options, context: OutputContext): Promise<void> {
  const { signal } = context;
  const group = context.group(options.group);
  const changed = new Wakeup(context.clock, signal);
  context.subscribe((event): void => {
    if (event.group === group) changed.poke();
  });

  const name = maskKeys(options.command[0]);
  const faults = new FaultLog(context.log, context.clock);
  // The last list that the command took, so that a new weight or a second port does not run it.
  let delivered: string | undefined;
  let failure: string | undefined;
  do {
    // A fault that lasts is not logged at every round.
    const isRepeat = failure !== undefined && options.retry_every !== undefined;
    for (let attempt = 1; attempt <= options.retries && group.ready; attempt++) {
      const input = await addressLines(group, "\n");
      if (input === delivered || signal.aborted) break;
      failure = await runOnce(options, input, context);
      delivered = failure === undefined ? input : undefined;
      if (failure === undefined || signal.aborted) break;
      if (isRepeat) faults.failed(`${name}: ${failure} (still trying)`);
      else context.log.error(`${name}: ${failure} (attempt ${attempt} of ${options.retries})`);
    }
    if (isRepeat && failure === undefined) context.log.info(`${name}: succeeded`);
  } while (await changed.wait(failure === undefined ? Infinity : options.retry_every));
}

// Gives the cause, if it failed.
async function runOnce(
  options: Options,
  input: string,
  { log, clock, signal }: OutputContext,
): Promise<string | undefined> {
  const lines = {
    stdout: new LineSplitter((line): void => log.info(`stdout: ${line}`)),
    stderr: new LineSplitter((line): void => log.info(`stderr: ${line}`)),
  };
  try {
    const result = await runProcess({
      argv: options.command,
      input: new TextEncoder().encode(input),
      timeoutMs: options.timeout || undefined,
      waitDelayMs: options.wait_delay || undefined,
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

/** Runs a program with a group's addresses on its standard input, whenever they change. */
export const command: OutputPlugin<Options> = {
  kind: "command",
  parse,
  needs: () => ({ run: true }),
  run,
};
