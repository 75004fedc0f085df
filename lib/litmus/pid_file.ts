import { causeOf, UserError } from "../errors.ts";
import { readText } from "../os/files/read_text.ts";
import type { Logger } from "../os/log/log.ts";

// Matches the command line of any build of litmus, or of the Ruby original under unicorn, but not
// `tail -f litmus.log`.
const SERVER_COMMAND = /(^|[/\0\s])(litmus(-agent-check|\.[jt]s)?|unicorn)(?![^\0\s])/;

/** Where to write our process id. */
export interface PidFile {
  readonly path: string;
  /** If a running server owns the file: true fails the start, and false runs with no pid file. */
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

// The pid in the file, if it belongs to a running server. After a crash or a reboot an unrelated
// process may have that pid, which must not prevent a start.
async function runningOwner(path: string): Promise<number | undefined> {
  try {
    const { isFile, mtime } = await Deno.lstat(path);
    if (!isFile || Number(mtime) < Date.now() - Deno.osUptime() * 1000) return undefined;
    const pid = Number(await readText(path, 1024));
    if (!Number.isInteger(pid) || pid === Deno.ppid) return undefined;
    // Use cat, because Deno opens /proc only with --allow-all.
    const args = [`/proc/${pid}/status`, `/proc/${pid}/cmdline`];
    const { stdout } = await new Deno.Command("cat", { args, stderr: "null" }).output();
    const text = new TextDecoder().decode(stdout);
    // Thread ids have entries in /proc too, so check that the pid is a process's.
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
      // A later instance may have replaced the file with its own.
      if (Deno.lstatSync(path).isFile && Deno.readTextFileSync(path) === text) {
        Deno.removeSync(path);
      }
    } catch {
      // The file is gone already, or is in a folder that we cannot write to.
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
