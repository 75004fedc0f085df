// What the delivery tasks share.
import { dirname, resolve } from "node:path";
import type { Command } from "../../lib/cli/command.ts";
import { dispatch } from "../../lib/cli/main.ts";
import { causeOf, UserError } from "../../lib/errors.ts";
import { ROOT, task } from "../support/shell.ts";

/** Runs a task from its command table. OS errors print as one line, like a user's mistake. */
export function commandTask(command: Command): Promise<void> {
  // What is shipped must be readable by the users that it runs as.
  Deno.umask(0o022);
  return task(command.name, async (): Promise<void> => {
    try {
      await dispatch(command, Deno.args);
    } catch (error) {
      const isSystem = error instanceof Error && error.message.includes("(os error ");
      throw isSystem ? new UserError(error.message) : error;
    }
  });
}

/** Resolves a path against the user's directory, since `deno task` moves to the project's root. */
export function userPath(text: string): string {
  if (text === "") throw new UserError("expected a path");
  const home = Deno.env.get("HOME");
  // The shell leaves the tilde of --flag=~/path alone.
  const path = home ? text.replace(/^~(?=\/|$)/, (): string => home) : text;
  return resolve(Deno.env.get("INIT_CWD") ?? ".", path);
}

/** Runs a program from the root and gives its output. A failure throws with what it said. */
export async function capture(argv: string[], options: Deno.CommandOptions = {}): Promise<string> {
  let result: Deno.CommandOutput;
  try {
    const env = { NO_COLOR: "1", ...options.env };
    result = await new Deno.Command(argv[0], { args: argv.slice(1), cwd: ROOT, ...options, env })
      .output();
  } catch (error) {
    throw new UserError(`cannot run ${argv[0]}: ${causeOf(error)}`);
  }
  const decoder = new TextDecoder();
  if (result.success) return decoder.decode(result.stdout);
  throw new UserError(`${argv[0]} failed: ${decoder.decode(result.stderr).trim()}`);
}

/** A temporary folder. With `using`, it is removed at the end. */
export function workFolder(): { readonly path: string } & Disposable {
  const path = Deno.makeTempDirSync({ prefix: "rgap-" });
  return { path, [Symbol.dispose]: (): void => Deno.removeSync(path, { recursive: true }) };
}

/** Writes a file, and the folders that lead to it. */
export function put(path: string, contents: string | Uint8Array, mode: number = 0o644): void {
  Deno.mkdirSync(dirname(path), { recursive: true });
  const bytes = typeof contents === "string" ? new TextEncoder().encode(contents) : contents;
  Deno.writeFileSync(path, bytes, { mode });
}

/** Every file and symlink under a folder, relative to it and sorted. */
export function filesUnder(folder: string): string[] {
  return [...Deno.readDirSync(folder)].flatMap(({ name, isDirectory }): string[] =>
    isDirectory ? filesUnder(`${folder}/${name}`).map((file): string => `${name}/${file}`) : [name]
  ).sort();
}

/** A file of the repository, with each `@NAME@` replaced by its value. */
export function fill(template: string, values: Readonly<Record<string, string>>): string {
  return Deno.readTextFileSync(`${ROOT}/${template}`)
    .replace(/@([A-Z_]+)@/g, (_, name: string): string => values[name]);
}
