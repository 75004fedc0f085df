import { type Clock, endsWithin } from "../time/clock.ts";
import { hiddenVariables } from "./launcher.ts";

/** What to run, and its limits. */
export interface ProcessRequest {
  /** The program and its arguments. No shell is involved. */
  readonly argv: readonly string[];
  /** Given on standard input. The program need not read it. */
  readonly input?: Uint8Array;
  /** After this long the whole process group is killed. Absent: no limit. */
  readonly timeoutMs?: number;
  /** How long to wait, after the exit, for pipes that a descendant holds. Absent: no limit. */
  readonly waitDelayMs?: number;
  /** Kills the rest of the process group after the program's exit and the wait for its pipes. */
  readonly killsLeftovers?: boolean;
  /** Aborting this kills the whole process group. */
  readonly signal?: AbortSignal;
  /** Receives output as it comes. */
  readonly onOutput: (stream: "stdout" | "stderr", chunk: Uint8Array) => void;
}

/** How a process ended. */
export interface ProcessResult {
  readonly success: boolean;
  readonly timedOut: boolean;
  /** For a log line: `exit status 3`, `killed by SIGSEGV` or `timed out`. */
  readonly summary: string;
}

/** Runs a program in a process group of its own. Throws only if it cannot be started. */
export async function runProcess(request: ProcessRequest, clock: Clock): Promise<ProcessResult> {
  request.signal?.throwIfAborted();
  const child = new Deno.Command(request.argv[0], {
    args: request.argv.slice(1),
    env: hiddenVariables(),
    stdin: request.input ? "piped" : "null",
    stdout: "piped",
    stderr: "piped",
    detached: true,
  }).spawn();

  const letGo = new AbortController();
  const pipes = Promise.allSettled([
    request.input && feed(child.stdin, request.input, letGo.signal),
    drain(child.stdout, (chunk): void => request.onOutput("stdout", chunk), letGo.signal),
    drain(child.stderr, (chunk): void => request.onOutput("stderr", chunk), letGo.signal),
  ]);

  const killed = Promise.withResolvers<void>();
  const kill = (): void => {
    killGroup(child.pid);
    killed.resolve();
  };
  let timedOut = false;
  const cancelTimeout = request.timeoutMs === undefined ? undefined : clock.after(
    request.timeoutMs,
    (): void => {
      timedOut = true;
      kill();
    },
  );
  request.signal?.addEventListener("abort", kill);

  const status = await child.status;
  if (request.waitDelayMs !== undefined) {
    cancelTimeout?.();
    await endsWithin(clock, request.waitDelayMs, pipes);
  } else {
    // A descendant that left the group survives the kill, and must not hold us for ever.
    await Promise.race([pipes, killed.promise]);
    cancelTimeout?.();
  }
  request.signal?.removeEventListener("abort", kill);
  if (request.killsLeftovers) killGroup(child.pid);
  letGo.abort();

  const ending = status.signal ? `killed by ${status.signal}` : `exit status ${status.code}`;
  return {
    success: status.success && !timedOut,
    timedOut,
    summary: timedOut ? "timed out" : ending,
  };
}

function killGroup(leader: number): void {
  try {
    Deno.kill(-leader, "SIGKILL");
  } catch {
    // Every process in the group has already exited.
  }
}

async function feed(
  stdin: WritableStream<Uint8Array>,
  input: Uint8Array,
  letGo: AbortSignal,
): Promise<void> {
  await ReadableStream.from([input]).pipeTo(stdin, { signal: letGo });
}

async function drain(
  output: ReadableStream<Uint8Array>,
  onChunk: (chunk: Uint8Array) => void,
  letGo: AbortSignal,
): Promise<void> {
  const reader = output.getReader();
  letGo.addEventListener("abort", (): void => void reader.cancel().catch((): void => {}));
  for (let next = await reader.read(); !next.done; next = await reader.read()) onChunk(next.value);
}
