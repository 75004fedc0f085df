import { causeOf, UserError } from "../errors.ts";
import { readText } from "../os/files/read_text.ts";
import type { Logger } from "../os/log/log.ts";

// Ours in every build, and the original under unicorn. Not `tail -f litmus.log`.
const SERVER_COMMAND = /(^|[/\0\s])(litmus(-agent-check|\.[jt]s)?|unicorn)(?![^\0\s])/;

/** Where to write our process id. */
export interface PidFile {
  readonly path: string;
  /** Whether to give up, and not merely do without it, if a running server has the file. */
  readonly required: boolean;
}

/** Writes our process id, never through a symlink. Gives a function that removes the file. */
export async function claimPidFile({ path, required }: PidFile, log: Logger): Promise<() => void> {
  const owner = await runningOwner(path);
  if (owner === undefined) return writePidFile(path);
  const problem = `the pid file ${path} names process ${owner}, which is still running`;
  if (required) throw new UserError(`${problem}; stop it, or give another --pid-file`);
  log.warn(`${problem}, so this process keeps none`);
  return (): void => {};
}

// After a crash or a reboot the number may be any process's, and that must not stop a start.
async function runningOwner(path: string): Promise<number | undefined> {
  try {
    const { isFile, mtime } = await Deno.lstat(path);
    if (!isFile || Number(mtime) < Date.now() - Deno.osUptime() * 1000) return undefined;
    const pid = Number(await readText(path, 1024));
    if (!Number.isInteger(pid) || pid === Deno.ppid) return undefined;
    // Deno opens /proc only with every permission.
    const args = [`/proc/${pid}/status`, `/proc/${pid}/cmdline`];
    const { stdout } = await new Deno.Command("cat", { args, stderr: "null" }).output();
    const text = new TextDecoder().decode(stdout);
    // A thread's id has an entry there too.
    if (pid === Deno.pid || !text.includes(`\nTgid:\t${pid}\n`)) return undefined;
    return SERVER_COMMAND.test(text) ? pid : undefined;
  } catch {
    return undefined;
  }
}

function writePidFile(path: string): () => void {
  const text = `${Deno.pid}\n`;
  try {
    using file = openFresh(path);
    file.writeSync(new TextEncoder().encode(text));
  } catch (cause) {
    throw new UserError(`cannot write the pid file ${path}: ${causeOf(cause)}`, { cause });
  }
  return (): void => {
    try {
      // A later instance may have taken the name over.
      if (Deno.lstatSync(path).isFile && Deno.readTextFileSync(path) === text) {
        Deno.removeSync(path);
      }
    } catch {
      // It is gone already, or in a folder that we may not change.
    }
  };
}

function openFresh(path: string): Deno.FsFile {
  const create = (): Deno.FsFile =>
    Deno.openSync(path, { write: true, createNew: true, mode: 0o644 });
  try {
    return create();
  } catch (error) {
    if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
  }
  const old = Deno.lstatSync(path);
  if (!old.isFile && !old.isSymlink) throw new Error("it is not a regular file");
  try {
    Deno.removeSync(path);
    return create();
  } catch (error) {
    if (old.isSymlink) throw error;
  }
  // An init script may have made the file for us in a folder that is not ours.
  const file = Deno.openSync(path, { write: true });
  const opened = file.statSync();
  if (opened.ino !== old.ino || opened.dev !== old.dev) {
    file.close();
    throw new Error("it changed while it was being opened");
  }
  file.truncateSync();
  return file;
}
