// SHA256SUMS of a release's files, and its SSH signature.
import type { Flag, Invocation } from "../lib/cli/command.ts";
import { UserError } from "../lib/errors.ts";
import { checksumLine } from "./release/packages.ts";
import { commandTask, filesUnder, put, userPath } from "./release/support.ts";
import { ROOT, run } from "./support/shell.ts";

/** Where a release's files go. */
export const RELEASE_FOLDER: string = `${ROOT}/dist/release`;

/** The flag that names the signing key. */
export const KEY_FLAG: Flag = {
  name: "key",
  value: "FILE",
  help: "sign with this SSH key; with a public one, ssh-agent signs",
};

/** The path of the signing key, if one is given. It must exist. */
export function keyOf(given: Invocation): string | undefined {
  return given.get("key", (text): string => Deno.realPathSync(userPath(text)));
}

/** Writes SHA256SUMS of every file in the release and, given a key, SHA256SUMS.sig. */
export async function seal(key: string | undefined): Promise<void> {
  const sums = `${RELEASE_FOLDER}/SHA256SUMS`;
  const present = filesUnder(RELEASE_FOLDER);
  const files = present.filter((file): boolean => !file.startsWith("SHA256SUMS"));
  if (files.length === 0) throw new UserError(`${RELEASE_FOLDER} is empty: run task release`);
  if (present.includes("SHA256SUMS.sig")) Deno.removeSync(`${sums}.sig`);
  put(sums, files.map((file): string => checksumLine("sha256", RELEASE_FOLDER, file)).join(""));
  if (key) await run(["ssh-keygen", "-q", "-Y", "sign", "-n", "file", "-f", key, sums]);
  console.log(`dist/release, ${key ? "signed" : "not signed"}:`);
  for (const file of filesUnder(RELEASE_FOLDER)) console.log(`  ${file}`);
}

if (import.meta.main) {
  await commandTask({
    name: "sign",
    summary: "Write SHA256SUMS of the files in dist/release again, and sign it",
    flags: [KEY_FLAG],
    async run(given: Invocation): Promise<void> {
      if (!given.has("key")) throw new UserError("a key is required: set --key");
      await seal(keyOf(given));
    },
  });
}
