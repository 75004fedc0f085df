// Deno cannot fork, so a daemon is this program started again in a session of its own. Its
// standard error is a pipe to the first process, which ends once it reads that all ports are open.
import process from "node:process";
import { causeOf, UserError } from "../errors.ts";
import { LineSplitter } from "../os/files/lines.ts";
import { createLogger, LineQueue, type Logger, standardError } from "../os/log/log.ts";
import { inWorker } from "../os/process/debugger.ts";

const MARK = "LITMUS_DETACHED";
// The line that signals readiness. No log line can equal it, since logs escape control characters.
const READY = "\x06";

/** Whether this is the daemon. Call once: it unsets the variable, to hide it from script checks. */
export function takeDetachedMark(): boolean {
  const marked = Deno.env.get(MARK) === "1";
  Deno.env.delete(MARK);
  return marked;
}

/** Starts the daemon and relays its standard error until it is ready. Gives our exit status. */
export async function detach(): Promise<number> {
  const [command, ...args] = [...ownCommand(), ...Deno.args];
  const child = new Deno.Command(command, {
    args,
    env: { [MARK]: "1" },
    stdin: "null",
    stdout: "null",
    stderr: "piped",
    detached: true,
  }).spawn();
  let isReady = false;
  const lines = new LineSplitter((line): void => {
    isReady ||= line === READY;
    if (!isReady) standardError.push(line);
  });
  for await (const chunk of child.stderr) {
    lines.push(chunk);
    if (isReady) return 0;
  }
  lines.end();
  const { code, signal } = await child.status;
  if (signal || code === 0) throw new UserError("the daemon was stopped before it was ready");
  return code;
}

function ownCommand(): string[] {
  if (Deno.build.standalone) return [process.argv0];
  const launcher = Deno.env.get("RGAP_LAUNCHER");
  if (launcher) return [launcher];
  return [Deno.execPath(), "run", "--allow-all", inWorker ? location.href : Deno.mainModule];
}

/** The log of a process that has no terminal. */
export interface DaemonLog {
  readonly log: Logger;
  /** Lets the parent process exit. From here on lines go to syslog only. */
  ready(): void;
  flush(): Promise<void>;
}

/** Logs to syslog through logger(1), and until `ready` to whoever started us as well. */
export function daemonLog(tag: string): DaemonLog {
  const syslog = openSyslog(tag);
  let logs = [createLogger(""), createLogger("", syslog)];
  const writer = (level: keyof Logger) => (message: string): void => {
    for (const log of logs) log[level](message);
  };
  return {
    log: { info: writer("info"), warn: writer("warn"), error: writer("error") },
    ready(): void {
      logs = logs.slice(1);
      standardError.push(READY);
    },
    flush: (): Promise<void> => syslog.flush(),
  };
}

function openSyslog(tag: string): LineQueue {
  let input: WritableStreamDefaultWriter<Uint8Array> | undefined;
  try {
    input = new Deno.Command("logger", {
      args: ["-t", tag, "-p", "daemon.notice"],
      stdin: "piped",
      stdout: "null",
      stderr: "null",
    }).spawn().stdin.getWriter();
  } catch (error) {
    createLogger("").warn(`the daemon will keep no log: cannot run logger: ${causeOf(error)}`);
  }
  return new LineQueue({
    async write(bytes: Uint8Array): Promise<number> {
      await input?.write(bytes);
      return bytes.length;
    },
  });
}
