import assert from "node:assert/strict";
import { CHECKS } from "../../plugins/checks/mod.ts";
import { codeBlocks, MANUAL } from "../support/docs.ts";
import { loadFiles, meaningOf } from "../support/litmus.ts";
import { testNeeding } from "../support/needs.ts";
import { output, ROOT } from "../support/process.ts";
import { scratchFolder } from "../support/scratch.ts";

const PAGES = MANUAL.filter((page) => page.includes("/litmus"));

Deno.test("every config in the docs loads, and together they show every check", async () => {
  const shown = new Set();
  for (const [language, file] of [["yaml", "a.yaml"], ["ruby", "a.conf"]]) {
    for (const text of PAGES.flatMap((page) => codeBlocks(page, language))) {
      const { services, unknownKeys } = await loadFiles({ [file]: text });
      assert.deepEqual(unknownKeys, []);
      for (const { role, type } of services.flatMap(({ checks }) => checks)) shown.add(role + type);
    }
  }
  assert.deepEqual(shown, new Set(CHECKS.map(({ role, type }) => role + type)));
});

Deno.test("the two example files say the same", async () => {
  const [ruby, yaml] = await Promise.all(
    ["litmus.conf", "litmus.conf.yaml"].map((name) =>
      loadFiles({ [name]: Deno.readTextFileSync(`${ROOT}/examples/${name}`) })
    ),
  );
  assert.deepEqual(meaningOf(ruby), meaningOf(yaml));
  assert.deepEqual([ruby.services.length, ruby.unknownKeys, yaml.unknownKeys], [2, [], []]);
});

testNeeding(["haproxy"], "HAProxy accepts the backends in the docs", async () => {
  const [backends] = codeBlocks("docs/tasks/litmus_haproxy.md", "haproxy");
  using folder = scratchFolder();
  const config = folder.write("haproxy.cfg", `frontend f\n  bind 127.0.0.1:80\n${backends}`);
  await output(["haproxy", "-c", "-f", config]);
});
