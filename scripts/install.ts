// Installs the portable build under a prefix, or removes it.
import { existsSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import type { Invocation } from "../lib/cli/command.ts";
import { causeOf, UserError } from "../lib/errors.ts";
import { VERSION } from "../lib/version.ts";
import { replace } from "./build.ts";
import { commandTask, filesUnder, put, userPath, workFolder } from "./release/support.ts";
import { stageTree } from "./release/tree.ts";

const FILE_LIST = "lib/rgap/installed.json";
const OWN_FOLDERS = ["lib/rgap", "share/doc/rgap"];

async function install(prefix: string): Promise<void> {
  try {
    for (const name of ["bin", "lib", "share"]) {
      Deno.mkdirSync(`${prefix}/${name}`, { recursive: true });
      Deno.removeSync(Deno.makeTempFileSync({ dir: `${prefix}/${name}` }));
    }
  } catch (error) {
    throw new UserError(`cannot write in ${prefix}: ${causeOf(error)}; choose another --prefix`);
  }
  using tree = workFolder();
  await stageTree(tree.path, prefix);
  const files = filesUnder(tree.path);
  // In reverse order, so that each launcher in bin/ is installed after the files that it runs.
  for (const file of files.toReversed()) {
    const from = `${tree.path}/${file}`;
    await Deno.mkdir(dirname(`${prefix}/${file}`), { recursive: true });
    await replace(
      `${prefix}/${file}`,
      (to): Promise<void> =>
        Deno.lstatSync(from).isSymlink
          ? Deno.symlink(Deno.readLinkSync(from), to)
          : Deno.copyFile(from, to),
    );
  }
  remove(prefix, installedIn(prefix).filter((file): boolean => !files.includes(file)));
  put(`${prefix}/${FILE_LIST}`, JSON.stringify(files));
  const isOnPath = Deno.env.get("PATH")?.split(":").includes(`${prefix}/bin`);
  console.log(`installed ${VERSION} in ${prefix}/bin${isOnPath ? "" : ", which is not on PATH"}`);
}

function uninstall(prefix: string): void {
  const files = installedIn(prefix);
  if (files.length === 0) throw new UserError(`this task has installed nothing under ${prefix}`);
  remove(prefix, [...files, ...OWN_FOLDERS]);
  console.log(`removed from ${prefix}`);
}

function installedIn(prefix: string): string[] {
  const list = `${prefix}/${FILE_LIST}`;
  return existsSync(list) ? JSON.parse(Deno.readTextFileSync(list)) : [];
}

function remove(prefix: string, paths: readonly string[]): void {
  for (const path of paths) rmSync(`${prefix}/${path}`, { recursive: true, force: true });
}

await commandTask({
  name: "install",
  summary: "Build the programs and install them",
  flags: [
    {
      name: "prefix",
      value: "FOLDER",
      env: "PREFIX",
      default: "/usr/local",
      help: "holds bin/, lib/ and share/",
    },
    { name: "remove", help: "remove what this task installed there" },
  ],
  run: (given: Invocation): Promise<void> | void =>
    (given.has("remove") ? uninstall : install)(given.get("prefix", userPath)!),
});
