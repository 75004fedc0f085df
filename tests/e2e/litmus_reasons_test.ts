// How litmus says why a service is not healthy.
import assert from "node:assert/strict";
import { exchange } from "../support/http.ts";
import { constantService, litmusHost } from "../support/litmus.ts";
import { bin, run } from "../support/process.ts";
import { freePort } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const FAILING = constantService("db", 50, 's.depends Dependency::Script, "sh check"');
const REASON = "Dependency::Script(sh check): exit status 2: CRITICAL: 99% café";

function failingHost(more = "") {
  const host = litmusHost(constantService("web", 60) + FAILING + more);
  host.folder.write("check", "echo CRITICAL: 99% café; exit 2");
  return host;
}

Deno.test("a header names the check that failed, or gives the reason of a force", async () => {
  await using host = failingHost();
  const litmus = await host.litmus();
  const reason = async (name) =>
    (await host.ask(`GET /${name}/status`)).headers.get("x-health-reason");
  assert.equal(await reason("web"), null);
  assert.match(await reason("db"), /^[ -~]+$/);
  assert.equal(decodeURIComponent(await reason("db")), REASON);
  await litmus.logged("CRITICAL: 99% café");
  const json = await host.ask("GET /db/status", undefined, { accept: "application/json" });
  assert.match(JSON.parse(json.text).dependencies[0].reason, /CRITICAL/);

  await host.ask("POST /health", "health=9&reason=slow disk");
  assert.equal(await reason("web"), "slow disk");
  assert.equal(decodeURIComponent(await reason("db")), REASON);
  const failing = async () => (await host.ask("GET /db/status")).headers.get("x-health-failing");
  assert.equal(await failing(), "true");
  await host.ask("POST /health", "health=0");
  assert.equal(await failing(), null);
  await host.ask("POST /db/down", `reason=${"😀".repeat(999)}`);
  assert.equal(decodeURIComponent(await reason("db")).length, 200);
});

Deno.test("an agent check gives the reason only to a client that asks", async () => {
  await using host = failingHost();
  const [shared, own] = [freePort(), freePort()];
  await host.litmus("--agent-port", shared);
  await host.agent("-s", `db:${own}`);
  async function expect(plain, explained) {
    for (const [port, name] of [[shared, "db\n"], [own, ""]]) {
      assert.equal(await exchange(port, name), plain);
      // On its own port, litmus waits only a moment for the question.
      await eventually(async () =>
        assert.equal(await exchange(port, `${name}#reason\n`), explained)
      );
    }
  }
  await expect("down\t0%\r\n", `fail\t0%\t#${REASON}\r\n`);
  await host.ask("POST /db/down", "reason=deploy");
  await expect("drain\t0%\r\n", "drain\t0%\t#deploy\r\n");
  assert.equal(await exchange(shared, "web\n#reason\n"), "ready\tup\t60%\r\n");
});

Deno.test("check --run shows each result, and fails if a check does", async () => {
  await using host = failingHost();
  const { code, stdout } = await host.run("litmus", "check", "--run");
  assert.deepEqual(stdout.replace(/ +\(\d+ ms\)/g, "").split("\n").slice(1), [
    "",
    "db: health 0",
    "  FAIL  Dependency::Script(sh check)",
    "        exit status 2: CRITICAL: 99% café",
    "  50    Metric::ConstantMetric(50)",
    "",
    "web: health 60",
    "  60    Metric::ConstantMetric(60)",
    "",
  ]);
  assert.equal(code, 1);
  host.folder.write("check", "echo >> runs");
  assert.equal((await host.run("litmus", "check")).code, 0);
  assert.equal((await host.run("litmus", "check", "--run")).code, 0);
  assert.equal(host.folder.read("runs"), "\n");
});

Deno.test("a service from ~ may have a name with spaces and accents, and can be forced", async () => {
  await using host = litmusHost("include_files '~/*.rb'");
  host.folder.write("home/a.rb", constantService("my café", 60));
  await host.start([bin("litmus")], { HOME: host.folder.path("home") });
  assert.equal(await host.health("my%20caf%C3%A9"), 60);
  assert.equal((await host.run("litmusctl", "force", "down", "my café", "-r", "x")).code, 0);
  assert.deepEqual([host.folder.read("data/my café_down"), await host.health("my café")], [
    "x\n",
    0,
  ]);
});

Deno.test("litmusctl works while the config is broken, or with --port while it is gone", async () => {
  await using host = litmusHost(constantService("web", 60));
  await host.litmus();
  host.folder.write("litmus.conf", `${host.folder.read("litmus.conf")}service "a" do |s|\n`);
  const forced = await host.run("litmusctl", "force", "health", "7", "-r", "x");
  assert.match(forced.stderr, /warning: the config is invalid, so trying port \d+: .*conf:4/);
  assert.deepEqual([forced.code, await host.health("web")], [0, 7]);
  Deno.removeSync(host.folder.path("litmus.conf"));
  assert.match((await host.run("litmusctl", "list")).stderr, /cannot read/);
  const { stdout } = await run(
    [bin("litmusctl"), "status", "web", "--port", host.port],
    host.options,
  );
  assert.match(stdout, /^Health: 7\n/);
});
