// What the Go rgap takes in these outputs' specs, and what stays refused.
import assert from "node:assert/strict";
import { parseYaml } from "../../../lib/config/yaml.ts";
import { OUTPUTS } from "../../../plugins/outputs/mod.ts";

const parse = (kind, yaml) =>
  OUTPUTS.find((output) => output.kind === kind)
    .parse(parseYaml(yaml), { path: "spec", group: (id) => BigInt(id ?? 0) });

Deno.test("a command takes a negative timeout, any count of retries, and an empty item", () => {
  const { command, timeout, retries } = parse(
    "command",
    'command:\n- sync\n- # --verbose\n- ""\ntimeout: -1s\nretries: -1',
  );
  assert.deepEqual([command, timeout, retries], [["sync", ""], 0, 1]);
  assert.equal(parse("command", "{ command: [a], retries: 999999999 }").retries, 999999999);
  for (const bad of ["timeout: -1x", "retry_every: 0"]) {
    assert.throws(() => parse("command", `{ command: [a], ${bad} }`), /: expected a duration/);
  }
});

Deno.test("a DNS name may be given twice if both say the same", () => {
  const { mappings } = parse("dns", "mappings: { web: { group: 1 }, Web..: { group: 1 } }");
  assert.deepEqual(mappings.map(({ name }) => name), ["web"]);
  assert.throws(
    () => parse("dns", "mappings: { web: { group: 1 }, Web.: { group: 2 } }"),
    /duplicate of spec.mappings.web/,
  );
});

Deno.test("a hostname cannot start a line of its own, or be only a comment", () => {
  for (const hostname of ["a\n127.0.0.9 b", "a\rb", "# a", " ", "a\0"]) {
    const spec = JSON.stringify({ filename: "h", mappings: [{ hostname }] });
    assert.throws(() => parse("hostsfile", spec), /expected a name, and any aliases, on one line/);
  }
});
