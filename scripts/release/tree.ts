// What goes under a prefix. The archive, the package and `task install` all hold this tree.
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { build, runtimeArgs } from "../build.ts";
import { PROGRAMS } from "../support/programs.ts";
import { ROOT } from "../support/shell.ts";
import { copyright, describeRelease } from "./notices.ts";
import { capture, filesUnder, put, workFolder } from "./support.ts";

/** The prefixes under which systemd looks for units. */
const SYSTEM_PREFIXES: readonly string[] = ["/usr", "/usr/local"];

/** The files under share/ that a program prints itself, by the arguments that print each. */
const printedBy = (name: string): Record<string, string[]> => ({
  [`bash-completion/completions/${name}`]: ["completion", "bash"],
  [`fish/vendor_completions.d/${name}.fish`]: ["completion", "fish"],
  [`zsh/site-functions/_${name}`]: ["completion", "zsh"],
  [`man/man1/${name}.1`]: ["man"],
});

/** Fills an empty folder with what belongs under a prefix. */
export async function stageTree(folder: string, prefix: string): Promise<void> {
  put(`${folder}/lib/rgap/release.json`, await describeRelease());
  await build(folder);
  await stagePrinted(folder);
  await stageManual(`${folder}/share/doc/rgap`);
  if (!SYSTEM_PREFIXES.includes(prefix)) return;
  const read = (name: string): string => Deno.readTextFileSync(`${ROOT}/deploy/systemd/${name}`);
  put(`${folder}/lib/sysusers.d/rgap.conf`, read("sysusers.conf"));
  put(`${folder}/lib/rgap/reload`, read("reload"), 0o755);
  for (const name of filesUnder(`${ROOT}/deploy/systemd`)) {
    if (!/^[^/]*\.service$/.test(name)) continue;
    put(`${folder}/lib/systemd/system/${name}`, read(name).replaceAll("/usr/", `${prefix}/`));
  }
}

async function stagePrinted(folder: string): Promise<void> {
  using links = workFolder();
  for (const program of PROGRAMS) {
    for (const name of [program.name, ...program.aliases]) {
      // Not through the launcher: the folder may be on a noexec mount.
      Deno.symlinkSync(Deno.execPath(), `${links.path}/${name}`);
      const bundle = `${folder}/lib/rgap/${program.name}.js`;
      const argv = [`${links.path}/${name}`, ...runtimeArgs(program), bundle];
      await Promise.all(
        Object.entries(printedBy(name)).map(async ([path, args]): Promise<void> =>
          put(`${folder}/share/${path}`, await capture([...argv, ...args]))
        ),
      );
    }
  }
}

async function stageManual(folder: string): Promise<void> {
  const copy = (from: string, to: string = from): void =>
    put(`${folder}/${to}`, Deno.readFileSync(`${ROOT}/${from}`));
  const copyAll = (from: string, to: string = from): void =>
    filesUnder(`${ROOT}/${from}`)
      // Skip local files, such as the keys left behind by trying out the compose file.
      .filter((file): boolean => !/(^|\/)\.|\.(key|master|pyc)$|^inventory\.yml$/.test(file))
      .forEach((file): void => copy(`${from}/${file}`, `${to}/${file}`));
  for (const file of ["README.md", "CHANGELOG.md"]) copy(file);
  for (const from of ["docs", "examples", "deploy/ansible", "deploy/container"]) copyAll(from);
  copyAll("deploy/systemd/examples", "examples/systemd");
  put(`${folder}/copyright`, await copyright());

  for (const page of filesUnder(folder).filter((file): boolean => file.endsWith(".md"))) {
    const path = `${folder}/${page}`;
    // The source is not shipped, so a link to it becomes its plain text.
    const text = Deno.readTextFileSync(path).replace(
      /\[([^\]]*)\]\((?!\w+:)([^)#]+)[^)]*\)/g,
      (link, words: string, to: string): string =>
        existsSync(`${dirname(path)}/${to}`) ? link : words,
    );
    put(path, text);
  }
}
