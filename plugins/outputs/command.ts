import * as decode from "../../lib/config/decode.ts";
import { causeOf, maskKeys } from "../../lib/errors.ts";
import { LineSplitter } from "../../lib/os/lines.ts";
import { runProcess } from "../../lib/os/subprocess.ts";
import { Wakeup } from "../../lib/os/wakeup.ts";
import { addressLines } from "../../lib/rgap/member_text.ts";
import type { OutputContext, OutputPlugin, SpecContext } from "../../lib/rgap/output.ts";

interface Options {
  readonly group: bigint;
  readonly command: readonly string[];
  /** 0 means no limit, here and in `wait_delay`. */
  readonly timeout: number;
  readonly wait_delay: number;
  /** Attempts in all. */
  readonly retries: number;
}

function parse(spec: unknown, { path, group }: SpecContext): Options {
  const options = decode.object({
    group,
    command: decode.list(decode.matching(/^[^\0]*$/, "text without a NUL character")),
    timeout: decode.optional(decode.durationMs, 0),
    wait_delay: decode.optional(decode.durationMs, 100),
    retries: decode.optional(decode.integer(0, 1_000_000), 1),
  })(spec, path);
  if (!options.command[0]) decode.fail(`${path}.command`, "expected a program and its arguments");
  return { ...options, retries: Math.max(1, options.retries) };
}

async function run(options: Options, context: OutputContext): Promise<void> {
  const { signal } = context;
  const group = context.group(options.group);
  const changed = new Wakeup(context.clock, signal);
  context.subscribe((event): void => {
    if (event.group === group) changed.poke();
  });

  // The last list that the command took, so that a new weight or a second port does not run it.
  let delivered: string | undefined;
  do {
    for (let attempt = 1; attempt <= options.retries && group.ready; attempt++) {
      const input = await addressLines(group, "\n");
      if (input === delivered || signal.aborted) break;
      const failure = await runOnce(options, input, context);
      delivered = failure === undefined ? input : undefined;
      if (failure === undefined || signal.aborted) break;
      const name = maskKeys(options.command[0]);
      context.log.error(`${name}: ${failure} (attempt ${attempt} of ${options.retries})`);
    }
  } while (await changed.wait());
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
