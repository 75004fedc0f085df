import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { PSK } from "../support/datagrams.ts";
import { bin, run } from "../support/process.ts";
import { startListener } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const SOURCE = `<%= JSON.stringify(it.group(1000)) %>
<%= JSON.stringify(it.group(1000, { match: { zone: "a" }, prefer: { rack: "1" } })) %>`;

Deno.test("rgap render prints what the listener writes, or an edit's result, or says why not", async () => {
  using folder = scratchFolder();
  const template = (name, text) => ({
    kind: "template",
    spec: {
      source: folder.write(`${name}.eta`, text),
      filename: folder.path(name),
      min_interval: "0",
    },
  });
  await using listener = await startListener({
    groups: [{ id: "slow", psk: PSK, expire: "5m", readiness_delay: "1h" }],
    outputs: [template("one", SOURCE), template("two", '<%= it.group("slow") %>')],
  });
  await listener.announce(
    { address: "fd00::1", port: 80, name: "w-1", labels: { zone: "a", rack: "1" }, reason: "text" },
    { address: "127.0.0.2", weight: 5, labels: { zone: "a" } },
    { address: "127.0.0.3", state: "draining" },
    { address: "127.0.0.4", state: "failing" },
  );
  const render = (...words) =>
    run([bin("rgap"), "render", ...words], { cwd: listener.folder.root });
  const { stdout } = await render("one");
  assert.deepEqual(stdout.match(/"endpoint":".*?"/g).map((each) => each.slice(12, -1)), [
    "127.0.0.2",
    "[fd00::1]:80",
    "[fd00::1]:80",
  ]);
  await eventually(() => assert.equal(folder.read("one"), stdout));

  folder.write("one.eta", "<%= it.group(1000).length %>");
  assert.equal((await render(folder.path("one"), "--url", listener.url)).stdout, "2");
  assert.equal(folder.read("one"), stdout);

  const refuses = async (problem, ...words) => {
    const { code, stdout, stderr } = await render(...words);
    assert.deepEqual([code, stdout], [1, ""]);
    assert.match(stderr, problem);
  };
  await refuses(/^rgap: expected the name of one of ".*one", ".*two"\n$/);
  await refuses(/two.eta:1: group slow: it is not ready\n$/, "two");
  assert.ok(!existsSync(folder.path("two")));
  folder.write("two.eta", '\n<%= it.group("wbe") %>');
  await refuses(/two.eta:2: group wbe: it is not defined\n$/, "two");
  await listener.stop();
  await refuses(/cannot read http:.*connection refused\n$/, "one");
});
