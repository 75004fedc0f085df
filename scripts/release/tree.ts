// What goes under a prefix. The archive, the package and `task install` all hold this tree.
import { UserError } from "../../lib/errors.ts";
import { VERSION } from "../../lib/version.ts";
import { build } from "../build.ts";
import { PROGRAMS } from "../programs.ts";
import { ROOT } from "../shell.ts";
import { capture, filesUnder, put } from "./support.ts";

/** The prefixes under which systemd looks for units. */
const SYSTEM_PREFIXES: readonly string[] = ["/usr", "/usr/local"];

const COMPLETIONS: Readonly<Record<string, string>> = {
  bash: "bash-completion/completions/rgap",
  fish: "fish/vendor_completions.d/rgap.fish",
  zsh: "zsh/site-functions/_rgap",
};

/** Fills an empty folder with what belongs under a prefix. */
export async function stageTree(folder: string, prefix: string): Promise<void> {
  put(`${folder}/lib/rgap/release.json`, await describeRelease());
  await build(folder);
  for (const [shell, path] of Object.entries(COMPLETIONS)) {
    // Not through the launcher: the folder may be on a noexec mount.
    const script = await capture([Deno.execPath(), "run", "-A", "cli.ts", "completion", shell]);
    put(`${folder}/share/${path}`, script);
  }

  const copy = (from: string, to: string): void =>
    put(`${folder}/${to}`, Deno.readFileSync(`${ROOT}/${from}`));
  const copyAll = (from: string, to: string): void =>
    filesUnder(`${ROOT}/${from}`).forEach((file): void => copy(`${from}/${file}`, `${to}/${file}`));
  copy("README.md", "share/doc/rgap/README.md");
  copyAll("docs", "share/doc/rgap/docs");
  copyAll("examples", "share/doc/rgap/examples");
  copyAll("deploy/systemd/examples", "share/doc/rgap/examples/systemd");
  put(`${folder}/share/doc/rgap/copyright`, copyright());

  if (!SYSTEM_PREFIXES.includes(prefix)) return;
  copy("deploy/systemd/sysusers.conf", "lib/sysusers.d/rgap.conf");
  for (const name of filesUnder(`${ROOT}/deploy/systemd`)) {
    if (!name.endsWith(".service")) continue;
    const unit = Deno.readTextFileSync(`${ROOT}/deploy/systemd/${name}`);
    put(`${folder}/lib/systemd/system/${name}`, unit.replaceAll("/usr/", `${prefix}/`));
  }
}

/** The licence, and whose code is shipped beside ours. */
export function copyright(): string {
  return `${Deno.readTextFileSync(`${ROOT}/LICENSE`)}
The Deno runtime and the bundled parts of its standard library are copyright the Deno authors,
under the same MIT terms. lib/rgap/release.json names any other package that is bundled.
`;
}

/** The text of release.json: the version, the runtime, and where the `@std` code came from. */
export async function describeRelease(): Promise<string> {
  const specifiers = new Set<string>();
  for (const { entry } of PROGRAMS) {
    const graph = JSON.parse(await capture([Deno.execPath(), "info", "--json", entry]));
    for (const { specifier } of graph.modules) specifiers.add(specifier);
  }
  const npm = [...specifiers].filter((name): boolean => name.startsWith("npm:"))
    .map((name): string => name.replace(/^npm:\/?/, "")).sort();
  const isLinked = [...specifiers].some((name): boolean => name.includes("/.links/"));
  const std = npm.length > 0 ? "stand-ins" : isLinked ? "linked" : "jsr";
  if (std === "stand-ins" && Deno.env.get("RGAP_STAND_INS") === "never") {
    throw new UserError(".links/ holds the stand-ins, which RGAP_STAND_INS=never forbids");
  }
  return `${JSON.stringify({ version: VERSION, deno: Deno.version.deno, std, npm }, null, 2)}\n`;
}
