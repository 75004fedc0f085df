// The configs that the package and the container examples ship.
import assert from "node:assert/strict";
import { parseYaml } from "../../lib/config/yaml.ts";
import { VERSION } from "../../lib/version.ts";
import { PSK } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, output, ROOT } from "../support/process.ts";
import { scratchFolder } from "../support/scratch.ts";

const read = (file) => Deno.readTextFileSync(`${ROOT}/${file}`);

Deno.test("each shipped config passes a strict check, and each listener's has the guard", async () => {
  using folder = scratchFolder();
  const key = folder.write("key", PSK);
  for (const place of ["deploy/systemd/examples", "deploy/container"]) {
    for (const name of ["rgap.yaml", "agent.yaml"]) {
      const text = read(`${place}/${name}`).replace(/(psk|key)_file: .*/g, `$1_file: ${key}`);
      await output([bin("rgap"), "check", "--strict", "-c", folder.write(name, text)]);
    }
    const { state_file, groups } = parseYaml(read(`${place}/rgap.yaml`));
    assert(state_file && groups.every((group) => group.min_up), place);
  }
});

testNeeding(["promtool"], "Prometheus accepts the alerts", async () => {
  await output(["promtool", "check", "rules", `${ROOT}/examples/alerts.yaml`]);
});

Deno.test("the changelog, the image tags and the inventory name this version", () => {
  assert.equal(/^## (.*)/m.exec(read("CHANGELOG.md"))[1], VERSION);
  const text = [
    "deploy/container/compose.yaml",
    "deploy/container/daemonset.yaml",
    "deploy/ansible/inventory.example.yml",
    "docs/tasks/containers.md",
  ].map(read).join("");
  const versions = text.match(/(?<=(rgap|litmus|hapgent)(:|\/|_version: ))\d+\.\d+\.[\w.-]+/g);
  assert.deepEqual([...new Set(versions)], [VERSION]);
});
