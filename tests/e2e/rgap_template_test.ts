import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { parseYaml } from "../../lib/config/yaml.ts";
import { nthAddress, PSK } from "../support/datagrams.ts";
import { codeBlocks } from "../support/docs.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, fromSource, output, ROOT, run } from "../support/process.ts";
import { nginxWords, receiptFor } from "../support/proxies.ts";
import { startListener } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const LIST = "<%= it.group(1000).map((member) => member.address).join() %>";
const [A, B, C] = ["127.0.3.1", "127.0.3.2", "127.0.3.3"];
const sh = (script) => ["sh", "-c", script];

// The files are in a folder of their own, which outlives a listener.
function site(text, spec = () => ({})) {
  const folder = scratchFolder();
  const outputs = [{
    kind: "template",
    spec: {
      source: folder.write("source.eta", text),
      filename: folder.path("out"),
      min_interval: "0",
      drain_for: "0",
      ...spec(folder),
    },
  }];
  return {
    ...folder,
    start: (settings) => startListener({ outputs, ...settings }),
    holds: (text, name = "out") => eventually(() => assert.equal(folder.read(name), text)),
  };
}

const logsReloads = ({ root }) => ({
  reload: sh(`cd ${root}; test ! -e broken && echo "[$(cat out)]" >>reloads`),
});

for (const [way, argv] of [["built", [bin("rgap")]], ["from source", fromSource("mod.ts")]]) {
  Deno.test(`${way}: a template gets the members that are up, sorted, with no free text`, async () => {
    using files = site(`<%= JSON.stringify([
      it.group("1000"),
      it.group(1000, { match: { zone: "a" } }).length,
      it.group(1000, { prefer: { zone: "none" } }).length,
      typeof Deno + typeof process,
    ]) %>`);
    await using listener = await files.start({ argv });
    await listener.announce(
      { address: "fd00::1", port: 80, weight: 5, name: "w-1", labels: { zone: "a" }, reason: "};" },
      "127.0.0.10",
      { address: "127.0.0.9", port: 81 },
      { address: "127.0.0.8", state: "draining" },
    );
    const plain = { weight: 100, name: "", labels: {} };
    const members = [
      { address: "127.0.0.9", port: 81, endpoint: "127.0.0.9:81", ...plain },
      { address: "127.0.0.10", port: 0, endpoint: "127.0.0.10", ...plain },
      {
        address: "fd00::1",
        port: 80,
        endpoint: "[fd00::1]:80",
        weight: 5,
        name: "w-1",
        labels: { zone: "a" },
      },
    ];
    await files.holds(JSON.stringify([members, 1, 3, "undefinedundefined"]));
  });
}

Deno.test("it waits until ready, folds changes within min_interval, and runs nothing for the same result", async () => {
  using files = site(LIST, (folder) => ({ ...logsReloads(folder), min_interval: "2s" }));
  await using listener = await files.start({ group: { readiness_delay: "1h" } });
  await listener.announce(A);
  await delay(500);
  assert.ok(!existsSync(files.path("out")));
  await listener.reload({ group: { readiness_delay: "1ms" } });
  await files.holds(A);
  await listener.announce(B);
  await listener.announce(C);
  await files.holds(`${A},${B},${C}`);
  await eventually(async () => await receiptFor(listener, { address: A, weight: 5 }) === "serving");
  assert.equal(files.read("reloads"), `[${A}]\n[${A},${B},${C}]\n`);
  assert.deepEqual([...Deno.readDirSync(files.root)].map(({ name }) => name).sort(), [
    "out",
    "reloads",
    "source.eta",
  ]);
});

Deno.test("a failed check puts the old file back, or none, and nothing is reloaded", async () => {
  using files = site(LIST, (folder) => ({
    ...logsReloads(folder),
    check: sh(`cd ${folder.root}; grep -q ${A} out || { echo lacks it >&2; exit 1; }`),
  }));
  await using listener = await files.start();
  await listener.logged(/the check failed, so .*out is as it was: sh: exit status 1/);
  await listener.logged("template: stderr: lacks it");
  await eventually(() => !existsSync(files.path("out")));
  await listener.announce(A);
  await files.holds(`[${A}]\n`, "reloads");
  await eventually(async () =>
    await receiptFor(listener, { address: A, state: "draining" }) ===
      "the template output is failing"
  );
  await listener.stop();
  assert.deepEqual([files.read("out"), files.read("reloads")], [A, `[${A}]\n`]);
});

Deno.test("a reload is tried until it works, by the next listener too, and idle waits for it", async () => {
  using files = site(LIST, logsReloads);
  const draining = { address: B, port: 80, state: "draining" };
  {
    await using first = await files.start();
    await first.announce(A, { address: B, port: 80 });
    await eventually(() => files.read("reloads").endsWith(`[${A},${B}]\n`));
    files.write("broken", "");
    await eventually(async () => /is failing/.test(await receiptFor(first, draining)));
    await first.logged(/the reload for .*out failed: sh: exit status 1/);
    assert.equal(files.read("out"), A);
  }
  files.write("reloads", "");
  await using second = await files.start();
  await second.announce(A);
  await second.logged("the reload for");
  assert.match(await receiptFor(second, draining), /is failing/);
  Deno.removeSync(files.path("broken"));
  await eventually(async () => await receiptFor(second, draining) === "idle");
  assert.equal(files.read("reloads"), `[${A}]\n`);
});

Deno.test("after a restart the file stays until its members are heard, or for one expire", async () => {
  using files = site(`# 127.9.9.9\n${LIST}`, logsReloads);
  const old = `# 127.9.9.9\n${A},fd00::1`;
  files.write("out", old);
  {
    await using listener = await files.start();
    await listener.logged("stays as it is until");
    await listener.announce(A);
    assert.match(await receiptFor(listener, { address: A }), /not every member|not applied/);
    await eventually(async () => await receiptFor(listener, { address: "fd00::1" }) === "serving");
    assert.deepEqual([files.read("out"), existsSync(files.path("reloads"))], [old, false]);
  }
  await using _listener = await files.start({ group: { expire: "1s" } });
  await files.holds("# 127.9.9.9\n");
});

Deno.test("selections that follow changing labels are limited in each rendering, not in all", async () => {
  using files = site(`<% for (const { labels: { build, count } } of it.group(1000)) {
    for (let n = 0; n < count; n++) it.group(1000, { match: { build, n: String(n) } });
  %><%= build %>:<%= it.group(1000, { match: { build } }).length %><% } %>`);
  await using listener = await files.start();
  const member = (build, count) => ({ address: A, labels: { build, count } });
  for (const build of ["a", "b", "c", "a"]) {
    await listener.announce(member(build, "400"));
    await files.holds(`${build}:1`);
  }
  await listener.announce(member("d", "1100"));
  await listener.logged("over 1000 different selections");
  await eventually(async () => await receiptFor(listener, member("e", "0")) === "serving");
  assert.equal(files.read("out"), "e:1");
});

Deno.test("a drain is waited for, though the template stops asking for the member's selection", async () => {
  using files = site(
    `<% if (it.group(1000, { match: { role: "switch" } }).length === 0) { %>` +
      `<%= it.group(1000, { match: { role: "web" } }).length %><% } %>.`,
    () => ({ drain_for: "1h" }),
  );
  await using listener = await files.start();
  const web = { address: A, labels: { role: "web" } };
  await listener.announce(web);
  await files.holds("1.");
  await listener.announce({ address: B, labels: { role: "switch" } });
  await files.holds(".");
  await eventually(async () =>
    /more for requests in flight/.test(await receiptFor(listener, { ...web, state: "draining" }))
  );
});

const FAULTS = {
  "throws": ["\nnull.x", /source.eta:3: Cannot read properties of null/],
  "never ends": ["for (;;);", /source.eta: it did not finish within 5 s/],
  "never ends in a promise": [
    "Promise.resolve().then(() => { for (;;); })",
    /source.eta: it did not finish within 5 s/,
  ],
  "hoards memory": [
    "for (const all = [];;) all.push(Array(1e6).fill(1))",
    /source.eta: it (took over 256 MiB|did not finish)/,
  ],
  "hides a mistyped group": [
    'try { it.group("wbe") } catch {}',
    /source.eta: group wbe is not defined/,
  ],
  "mistypes a key": [
    "it.group(1000, { mach: {} })",
    /source.eta:2: it.group.selection.mach: unknown key/,
  ],
};
for (const [fault, [code, message]] of Object.entries(FAULTS)) {
  Deno.test(`a template that ${fault} leaves the old file, says why, and recovers`, async () => {
    using files = site(`${LIST}\n<% if (it.group(1000).length === 2) { ${code} } %>`);
    await using listener = await files.start();
    await listener.announce(A);
    await files.holds(A);
    await listener.announce(B);
    await listener.logged(message);
    assert.deepEqual([files.read("out"), await listener.addresses()], [A, [A, B]]);
    await listener.announce(C);
    await files.holds(`${A},${B},${C}`);
    await listener.logged("out is up to date");
    assert.equal((await listener.stop()).code, 0);
  });
}

Deno.test("the listener works, and stops, while a template is running", async () => {
  using files = site("<% for (;;); %>");
  await using listener = await files.start();
  await delay(500);
  await listener.announce(A);
  assert.equal(
    await receiptFor(listener, { address: B, state: "draining" }),
    "the template is not applied yet",
  );
  const { code, stderr } = await listener.stop();
  assert.equal(code, 0);
  assert.doesNotMatch(stderr, /did not finish|did not stop/);
});

Deno.test("an edit takes effect at a reload, however it was saved; check refuses a broken one", async () => {
  using files = site(`one ${LIST}`);
  await using listener = await files.start();
  files.write("source.eta", `\ufefftwo\r\n<% if (1) { %>é<% } %>\r\n<% else { %>no<% } %> ${LIST}`);
  await listener.announce(A);
  await files.holds(`one ${A}`);
  await listener.reload();
  await files.holds(`two\né ${A}`);

  for (
    const [text, problem] of [["\n", /source.eta is empty/], [
      "a\n\n<% if (; %>\nb<%= 1 %>",
      /source.eta:3: Unexpected/,
    ], [
      "a\n<%= 1",
      /source.eta: unclosed tag at line 2/,
    ]]
  ) {
    files.write("source.eta", text);
    const { code, stderr } = await run([
      bin("rgap"),
      "check",
      "-c",
      listener.folder.path("rgap.yaml"),
    ]);
    assert.equal(code, 1);
    assert.match(stderr, problem);
    assert.match(await listener.reload(), problem);
  }
  await listener.announce(B);
  await files.holds(`two\né ${A},${B}`);
});

Deno.test("a large group is rendered whole", async () => {
  using files = site(LIST);
  await using listener = await files.start();
  const fleet = Array.from({ length: 3000 }, (_, n) => nthAddress(n));
  await listener.announce(...fleet);
  await files.holds(fleet.join());
});

testNeeding(["nginx"], "the examples are right for an empty group and for IPv6", async () => {
  using folder = scratchFolder();
  const source = (name) => `${ROOT}/examples/templates/${name}.eta`;
  assert.equal(
    codeBlocks("docs/reference/templates.md", "eta")[0],
    Deno.readTextFileSync(source("nginx")),
  );
  await using listener = await startListener({
    groups: [{ id: "web", psk: PSK, expire: "5m" }],
    outputs: ["nginx", "traefik", "envoy"].map((name) => ({
      kind: "template",
      spec: { source: source(name), filename: folder.path(name), min_interval: "0" },
    })),
  });
  const give = (nginx, servers, endpoints) =>
    eventually(async () => {
      assert.deepEqual(folder.read("nginx").match(/server .*;/g), nginx);
      await output([...nginxWords(folder, `include ${folder.path("nginx")};`), "-t"]);
      assert.deepEqual(structuredClone(parseYaml(folder.read("traefik"))), {
        http: { services: { web: { loadBalancer: { passHostHeader: "true", servers } } } },
      });
      const lb_endpoints = endpoints.map(([address, port_value, load_balancing_weight]) => ({
        endpoint: { address: { socket_address: { address, port_value } } },
        load_balancing_weight,
      }));
      assert.deepEqual(JSON.parse(folder.read("envoy")).resources[0].endpoints, [{ lb_endpoints }]);
    });
  await give(["server 127.0.0.1:1 down;"], null, []);
  const group = JSON.parse(await listener.text("/members")).groups[1].id;
  await listener.announce({ address: A, group }, {
    address: "fd00::1",
    port: 81,
    weight: 5,
    group,
  });
  await give(
    [`server ${A} weight=100;`, "server [fd00::1]:81 weight=5;"],
    [{ url: `http://${A}`, weight: "100" }, { url: "http://[fd00::1]:81", weight: "5" }],
    [[A, 80, 100], ["fd00::1", 81, 5]],
  );
});
