import {
  type Check,
  type CheckContext,
  type CheckPlugin,
  defineCheck,
} from "../../lib/litmus/check.ts";
import { decodeText, readText } from "../../lib/os/files/read_text.ts";
import { nonEmpty } from "./shared/options.ts";
import { pattern } from "./shared/pattern.ts";
import { outputOf } from "./shared/run.ts";

const MOST_FILE_BYTES = 8 << 20;

/** Passes while a file matches a regex. */
export const fileContents: CheckPlugin = defineCheck({
  role: "dependency",
  type: "file_contents",
  rubyClasses: ["Dependency::FileContents"],
  rubyArguments: ["path", "regex"],
  options: { path: nonEmpty, regex: pattern },
  create({ path, regex }): Check {
    // A read on a hung mount cannot be cancelled, so later runs share it and block no more threads.
    let reading: Promise<string> | undefined;
    return {
      label: `Dependency::FileContents(${path}, ${regex.shown})`,
      async run(context): Promise<void> {
        reading ??= read(path, context).finally((): void => reading = undefined);
        regex.require(await reading, "the file", context.clock);
      },
    };
  },
});

async function read(path: string, context: CheckContext): Promise<string> {
  try {
    if ((await Deno.stat(path)).isFile) return await readText(path, MOST_FILE_BYTES, "lossy");
  } catch (error) {
    if (!(((error as Error).cause ?? error) instanceof Deno.errors.NotCapable)) throw error;
  }
  // Use cat: Deno opens /proc and /sys only with --allow-all, and cannot cancel a read of a pipe.
  return decodeText(await outputOf(["cat", "--", path], MOST_FILE_BYTES, context), "lossy");
}
