// `deno publish` refuses links inside a package, so this runs it on a copy with .links/ outside.
import { cpSync, existsSync } from "node:fs";
import { dirname } from "node:path";
import manifest from "../deno.json" with { type: "json" };
import { put, workFolder } from "./release/support.ts";
import { ROOT, run, task } from "./support/shell.ts";

const PAGE_FILES = "plugins/outputs/http/page_files.ts";

// JSR's server refuses text imports, although a dry run accepts them, so their text is inlined.
function inlineTextImports(path: string): void {
  const source = Deno.readTextFileSync(path).replace(
    /^import (\w+) from "(.+)" with \{ type: "text" \};$/gm,
    (_, name: string, file: string): string => {
      const text = Deno.readTextFileSync(`${dirname(path)}/${file}`);
      return `const ${name}: string = ${JSON.stringify(text)};`;
    },
  );
  Deno.writeTextFileSync(path, source);
}

/** Copies the package to `package/` under a folder, and gives that path. */
export function stagePackage(folder: string): string {
  for (const path of [...manifest.publish.include, ".links"]) {
    const to = path === ".links" ? `${folder}/links` : `${folder}/package/${path}`;
    if (existsSync(`${ROOT}/${path}`)) cpSync(`${ROOT}/${path}`, to, { recursive: true });
  }
  inlineTextImports(`${folder}/package/${PAGE_FILES}`);
  const staged = { ...manifest, links: ["../links/*"], tasks: undefined };
  put(`${folder}/package/deno.json`, `${JSON.stringify(staged, null, 2)}\n`);
  return `${folder}/package`;
}

if (import.meta.main) {
  await task("publish", async (): Promise<void> => {
    using work = workFolder();
    await run([Deno.execPath(), "publish", ...Deno.args], { cwd: stagePackage(work.path) });
  });
}
