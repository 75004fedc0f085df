import assert from "node:assert/strict";
import { output, ROOT } from "./support/process.ts";

// Each of our modules that an entry can load, with what it imports.
async function graphOf(entry) {
  const { modules } = JSON.parse(
    await output([Deno.execPath(), "info", "--json", entry], { cwd: ROOT }),
  );
  const short = (specifier = "") => specifier.replace(new URL("..", import.meta.url).href, "");
  return modules.filter(({ specifier }) => /^(lib\/|plugins\/|\w+\.ts)/.test(short(specifier)))
    .map(({ specifier, dependencies = [] }) => ({
      path: short(specifier),
      imports: dependencies.map(({ code, type }) => short((code ?? type).specifier)),
    }));
}

Deno.test("imports point one way, name no npm package, and keep the programs apart", async () => {
  const foreign = {
    "mod.ts": /^(lib\/(hapgent|litmus)|plugins\/checks)/,
    "hapgent.ts": /^(lib\/(rgap|protocol|membership|litmus)|plugins)/,
    "litmus.ts": /^(lib\/(rgap|protocol|membership|hapgent)|plugins\/outputs)/,
  };
  for (const [entry, pattern] of Object.entries(foreign)) {
    const graph = await graphOf(entry);
    assert.ok(graph.length > 10);
    for (const { path, imports } of graph) {
      assert.doesNotMatch(path, pattern, entry);
      const barred = path.startsWith("lib/")
        ? /^(npm:|plugins\/|scripts\/|tests\/)/
        : /^(npm:|scripts\/|tests\/)/;
      assert.deepEqual(imports.filter((each) => barred.test(each)), [], path);
    }
  }
});

Deno.test("no program calls a locale function, whose tables take 4 MiB at first use", async () => {
  for (const entry of ["mod.ts", "hapgent.ts", "litmus.ts"]) {
    // The page's scripts run in a browser.
    const paths = (await graphOf(entry)).map(({ path }) => path).filter((p) => p.endsWith(".ts"));
    const callers = paths.filter((path) =>
      /\.(toLocale\w+|localeCompare)\(|\bIntl\./.test(Deno.readTextFileSync(`${ROOT}/${path}`))
    );
    assert.deepEqual(callers, [], entry);
  }
});
