// What every task script needs: the repository's root, and running other programs.
import { fileURLToPath } from "node:url";
import { causeOf, UserError } from "../../lib/errors.ts";

/** The repository's root, without a final slash. */
export const ROOT: string = fileURLToPath(new URL("../..", import.meta.url)).replace(/\/$/, "");

/** Runs a program from the root with our own output, and throws if it fails. */
export async function run(argv: string[], options: Deno.CommandOptions = {}): Promise<void> {
  let status: Deno.CommandStatus;
  try {
    status = await new Deno.Command(argv[0], { args: argv.slice(1), cwd: ROOT, ...options })
      .spawn().status;
  } catch (error) {
    throw new UserError(`cannot run ${argv[0]}: ${causeOf(error)}`);
  }
  if (!status.success) {
    throw new UserError(`${argv.slice(0, 2).join(" ")} failed with status ${status.code}`);
  }
}

/** Runs a task's body. A mistake of the user's prints one line. */
export async function task(name: string, body: () => Promise<void>): Promise<void> {
  try {
    await body();
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    console.error(`${name}: ${error.message}`);
    Deno.exit(1);
  }
}
