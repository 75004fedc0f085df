import { type Chunks, concat } from "../../bytes.ts";
import { hasCode } from "../../errors.ts";
import { unlessHung } from "./hung_file.ts";
import { writeAll } from "./streams.ts";

// A dot file, because dnsmasq and others read every other file in a watched folder.
const TEMPORARY_NAME = /^\.(.+)\.\d+-\d+\.tmp$/s;
// Gives concurrent writes distinct temporary names.
let writesBegun = 0;

/** A file's bytes, or a function that gives them in chunks. It may be called twice. */
export type Contents = Uint8Array | (() => AsyncIterable<Uint8Array>);

/** How a file was written: by an atomic rename, or over its old contents. */
export type Replacement = "renamed" | "in place";

/**
 * Gives a file new contents, synced, keeping its mode and owner and following symlinks.
 *
 * Readers see the old or the new file. Where a rename cannot do that (a bind mount, a read-only
 * folder, an owner that we may not give), the file is overwritten in one write that is padded
 * with newlines to its old length and then cut, so a crash leaves no stale tail.
 */
export async function replaceFile(path: string, contents: Contents): Promise<Replacement> {
  const target = await followLinks(path);
  const old = await Deno.stat(target).catch(ignoreMissing);
  if (old === undefined || old.isFile) {
    try {
      await renameOver(target, contents, old);
      return "renamed";
    } catch (error) {
      if (!old || !hasCode(error, "EACCES", "EPERM", "EROFS", "EBUSY", "EXDEV")) throw error;
    }
  }
  const bytes = concat(await Array.fromAsync(chunksOf(contents)));
  const write = (): Promise<void> => overwrite(target, bytes, old);
  // A pipe may never get a reader. Timing out is safe, as a late write overwrites nothing.
  await (old.isFifo ? unlessHung(target, write) : write());
  return "in place";
}

function chunksOf(contents: Contents): AsyncIterable<Uint8Array> | Chunks {
  return typeof contents === "function" ? contents() : [contents];
}

function ignoreMissing(error: unknown): undefined {
  if (!(error instanceof Deno.errors.NotFound)) throw error;
}

/** The folder that holds a path, with its final slash. */
export function folderOf(path: string): string {
  return path.slice(0, path.lastIndexOf("/") + 1) || "./";
}

function nameOf(path: string): string {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** Where a path leads. Unlike `realPath`, the last link may point at a file still to be made. */
export async function followLinks(
  path: string,
  onHop?: (path: string) => void,
): Promise<string> {
  for (let hops = 0; hops < 40; hops++) {
    if (!(await Deno.lstat(path).catch(ignoreMissing))?.isSymlink) return path;
    const next = await Deno.readLink(path);
    // Deno resolves ".." textually, which is only right if the folder's path has no symlink.
    path = next.startsWith("/") ? next : `${await Deno.realPath(folderOf(path))}/${next}`;
    onHop?.(path);
  }
  throw new Error("too many levels of symbolic links");
}

/** The folders that {@link replaceFile} needs permission for, as the links stand now. */
export async function foldersBehind(path: string): Promise<string[]> {
  const folders = [folderOf(path)];
  // Errors are ignored here: they recur, and are reported, when the file is used.
  const follow = (): Promise<string> =>
    followLinks(path, (hop): void => void folders.push(folderOf(hop)));
  await unlessHung(path, follow).catch((): void => {});
  return folders;
}

/** Removes the temporary files of writers that were killed. Only for a file's sole writer. */
export async function removeLeftovers(path: string): Promise<void> {
  try {
    const target = await followLinks(path);
    for await (const { name } of Deno.readDir(folderOf(target))) {
      if (TEMPORARY_NAME.exec(name)?.[1] !== nameOf(target)) continue;
      await Deno.remove(folderOf(target) + name);
    }
  } catch {
    // Leftovers are harmless, and we cannot have left any in a folder that we cannot write.
  }
}

async function renameOver(target: string, contents: Contents, old?: Deno.FileInfo): Promise<void> {
  const folder = folderOf(target);
  const temporary = `${folder}.${nameOf(target)}.${Deno.pid}-${writesBegun++}.tmp`;
  await Deno.remove(temporary).catch(ignoreMissing);
  using file = await Deno.open(temporary, {
    write: true,
    createNew: true,
    mode: old ? 0o600 : 0o666,
  });
  try {
    for await (const chunk of chunksOf(contents)) await writeAll(file, chunk);
    if (old) {
      const made = await file.stat();
      if (made.uid !== old.uid || made.gid !== old.gid) {
        await Deno.chown(temporary, old.uid, old.gid);
      }
      await Deno.chmod(temporary, (old.mode ?? 0o644) & 0o7777);
    }
    await file.sync();
    await Deno.rename(temporary, target);
  } catch (error) {
    await Deno.remove(temporary).catch((): void => {});
    throw error;
  }
  await syncFolder(folder);
}

async function syncFolder(folder: string): Promise<void> {
  try {
    using handle = await Deno.open(folder);
    await handle.sync();
  } catch {
    // The new file is in place; some folders cannot be opened or synced.
  }
}

async function overwrite(target: string, bytes: Uint8Array, old: Deno.FileInfo): Promise<void> {
  using file = await Deno.open(target, { write: true });
  if (!old.isFile) return await writeAll(file, bytes);
  const padding = (length: number): Uint8Array => new Uint8Array(length).fill(0x0a);
  if (bytes.length > old.size) {
    // Claim the space first, so that a full disk fails while the old contents are whole.
    await file.seek(old.size, Deno.SeekMode.Start);
    await writeAll(file, padding(bytes.length - old.size));
    await file.seek(0, Deno.SeekMode.Start);
  }
  await writeAll(file, concat([bytes, padding(Math.max(0, old.size - bytes.length))]));
  await file.truncate(bytes.length);
  await file.sync();
}
