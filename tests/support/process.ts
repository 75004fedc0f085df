import { ROOT } from "../../scripts/support/shell.ts";
import { findTool } from "../../scripts/support/tools.ts";
import { eventually } from "./wait.ts";

export { ROOT };

/** A built program: from dist/bin, or from RGAP_BIN_DIR. */
export const bin = (name) => `${Deno.env.get("RGAP_BIN_DIR") ?? `${ROOT}/dist/bin`}/${name}`;

/** The words that run an entry from source, as a user of the package would. */
export const fromSource = (
  entry,
  ...flags
) => [Deno.execPath(), "run", "-A", ...flags, `${ROOT}/${entry}`];

/** The words that run what follows them as nobody. */
export const AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];

/** Starts a process. With `await using`, it is killed when the test ends. */
export function start(argv, { input, ...options } = {}) {
  const child = new Deno.Command(argv[0].includes("/") ? argv[0] : findTool(argv[0]) ?? argv[0], {
    args: argv.slice(1).map(String),
    stdin: input === undefined ? "null" : "piped",
    stdout: "piped",
    stderr: "piped",
    ...options,
    env: { NO_COLOR: "1", ...options.env },
  }).spawn();
  const letGo = new AbortController();
  const collect = (name) =>
    child[name].pipeThrough(new TextDecoderStream(), { signal: letGo.signal })
      .pipeTo(new WritableStream({ write: (text) => void (self[name] += text) })).catch(() => {});
  const self = {
    pid: child.pid,
    stdout: "",
    stderr: "",
    running: true,
    signal: (name) => child.kill(name),
    /** Waits for the exit and for the end of its output. */
    async ended() {
      const { code, signal } = await status;
      await pipes;
      return { code, signal, stdout: self.stdout, stderr: self.stderr };
    },
    stop(signal = "SIGTERM") {
      if (self.running) child.kill(signal);
      return self.ended();
    },
    /** Waits until standard error has held the text or pattern `count` times. */
    logged: (pattern, count = 1, limitMs) =>
      eventually(() => {
        if (self.stderr.split(pattern).length > count) return;
        throw new Error(
          `${argv[0]} never logged ${pattern}; it logged:\n${self.stderr.slice(-4000)}`,
        );
      }, limitMs),
    async [Symbol.asyncDispose]() {
      try {
        if (self.running) child.kill("SIGKILL");
      } catch {
        // It ended just now.
      }
      await status;
      letGo.abort();
    },
  };
  const status = child.status.finally(() => self.running = false);
  const pipes = Promise.all([collect("stdout"), collect("stderr")]);
  if (input !== undefined) new Response(input).body.pipeTo(child.stdin).catch(() => {});
  return self;
}

/** Runs a process to its end, or for a minute: `{ code, signal, stdout, stderr }`. */
export function run(argv, options = {}) {
  return start(argv, { signal: AbortSignal.timeout(60_000), ...options }).ended();
}

/** Runs a process that must succeed, and gives its standard output. */
export async function output(argv, options) {
  const { code, stdout, stderr } = await run(argv, options);
  if (code !== 0) throw new Error(`${argv.join(" ")} gave status ${code}: ${stderr}${stdout}`);
  return stdout;
}

/** Whether a process exists and is not a zombie. */
export function isAlive(pid) {
  try {
    return !/\) Z /.test(Deno.readTextFileSync(`/proc/${pid}/stat`));
  } catch {
    return false;
  }
}

/** How many files and sockets a process has open. */
export const descriptorCount = (pid) => [...Deno.readDirSync(`/proc/${pid}/fd`)].length;
