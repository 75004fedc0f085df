// Programs that a script runs in the background, and the folder that holds their files.
import { UserError } from "../../lib/errors.ts";
import { LineSplitter } from "../../lib/os/files/lines.ts";
import { sleep, systemClock } from "../../lib/os/time/clock.ts";

const KEPT_LOG_CHARS = 4000;

/** A program that is running, or has ended. */
export interface Background {
  readonly pid: number;
  readonly ended: Promise<Deno.CommandStatus>;
  /** The end of what it wrote to standard error. */
  readonly log: string;
  /** Does nothing once the program has ended. */
  signal(name: Deno.Signal): void;
}

/** How to start a program. */
export interface StartOptions {
  readonly env?: Record<string, string>;
  /** Called with each line of the program's standard error. */
  readonly onLine?: (line: string) => void;
  /** Throws its standard error away unread. */
  readonly isQuiet?: boolean;
}

/** A free TCP port on loopback. */
export function unusedPort(): number {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** Use with `await using`: at the end every program is stopped, and the folder removed. */
export class Processes {
  readonly folder: string;
  readonly #stop: AbortSignal | undefined;
  readonly #started: Background[] = [];

  private constructor(folder: string, stop?: AbortSignal) {
    this.folder = folder;
    this.#stop = stop;
  }

  /** `stop` cuts short any wait, so that Ctrl-C still cleans up. */
  static async create(stop?: AbortSignal): Promise<Processes> {
    return new Processes(await Deno.makeTempDir({ prefix: "rgap-" }), stop);
  }

  /** Writes a file into the folder, and gives its path. */
  write(name: string, text: string): string {
    Deno.writeTextFileSync(`${this.folder}/${name}`, text);
    return `${this.folder}/${name}`;
  }

  start([program, ...args]: string[], { env, onLine, isQuiet }: StartOptions = {}): Background {
    const io = { stdin: "null", stdout: "null", stderr: isQuiet ? "null" : "piped" } as const;
    const child = new Deno.Command(program, { args, env, cwd: this.folder, ...io }).spawn();
    const started = {
      pid: child.pid,
      ended: child.status,
      log: "",
      signal(name: Deno.Signal): void {
        try {
          child.kill(name);
        } catch {
          // The program has already exited.
        }
      },
    };
    const read = async (): Promise<void> => {
      const lines = onLine && new LineSplitter(onLine);
      const decoder = new TextDecoder();
      for await (const chunk of child.stderr) {
        started.log = (started.log + decoder.decode(chunk, { stream: true })).slice(
          -KEPT_LOG_CHARS,
        );
        lines?.push(chunk);
      }
    };
    if (!isQuiet) read();
    this.#started.push(started);
    return started;
  }

  /** Polls until `isSo` is true. On timeout, throws with the last line that each program logged. */
  async until(
    what: string,
    isSo: () => boolean | Promise<boolean>,
    limitMs: number = 15_000,
  ): Promise<void> {
    const deadlineMs = performance.now() + limitMs;
    while (!await Promise.try(isSo).catch((): boolean => false)) {
      if (this.#stop?.aborted) throw new UserError("stopped");
      if (performance.now() > deadlineMs) {
        const said = this.#started.map(({ log }): string => log.trim().split("\n").at(-1)!);
        throw new UserError([`gave up waiting for ${what}`, ...said.filter(Boolean)].join("\n  "));
      }
      await sleep(systemClock, 5);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const started of this.#started) started.signal("SIGTERM");
    const cancel = systemClock.after(5000, (): void => {
      for (const started of this.#started) started.signal("SIGKILL");
    });
    await Promise.all(this.#started.map(({ ended }): Promise<unknown> => ended));
    cancel();
    await Deno.remove(this.folder, { recursive: true });
  }
}
