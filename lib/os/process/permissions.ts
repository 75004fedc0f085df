/**
 * The permissions that a program keeps: all that it has of a kind (`true`), or only some paths and
 * what is under them. A kind that is left out, or `false`, is given up. Open sockets and files,
 * `accept` and signal listeners need no permission.
 */
export interface Needs {
  readonly read?: boolean | readonly string[];
  readonly write?: boolean | readonly string[];
  readonly net?: boolean;
  readonly run?: boolean;
  readonly env?: boolean;
  readonly sys?: boolean;
  /** Loading remote modules that are not in the program's static graph. */
  readonly import?: boolean;
}

/**
 * Gives up, for good, every permission but these. Paths need not exist yet. Deno compares them as
 * text, so name a symlink's target as well if the program will use that name.
 *
 * Deno can narrow a grant of `--allow-write=/`, but a bare `--allow-write` or `-A` is all or
 * nothing (and so for reading). Returns false if it had to keep such a grant whole.
 */
export function keepOnly(needs: Needs): boolean {
  let narrowed = true;
  for (const name of ["read", "write"] as const) {
    const need = needs[name] || [];
    if (need !== true && !narrow(name, need)) narrowed = false;
  }
  for (const name of ["net", "run", "env", "sys", "import"] as const) {
    if (!needs[name]) Deno.permissions.revokeSync({ name });
  }
  Deno.permissions.revokeSync({ name: "ffi" });
  return narrowed;
}

function narrow(name: "read" | "write", paths: readonly string[]): boolean {
  const has = (path?: string): boolean =>
    Deno.permissions.querySync({ name, path }).state === "granted";
  // Asking for what we lack would prompt on a terminal.
  const kept = paths.filter(has);
  if (kept.length === 0) Deno.permissions.revokeSync({ name });
  else if (has()) return false;
  else if (!kept.some(isRoot)) {
    // Requesting a path under a wider grant records a separate grant, which survives the revoke.
    for (const path of kept) Deno.permissions.requestSync({ name, path });
    Deno.permissions.revokeSync({ name, path: "/" });
  }
  return true;
}

// Resolves the path textually, as Deno does. Loading node:path for this would cost a megabyte.
function isRoot(path: string): boolean {
  let depth = 0;
  for (const part of (path.startsWith("/") ? path : `${Deno.cwd()}/${path}`).split("/")) {
    if (part === "..") depth = Math.max(0, depth - 1);
    else if (part !== "" && part !== ".") depth++;
  }
  return depth === 0;
}
