// hapgent as a real HAProxy sees it, read through the admin socket.
import assert from "node:assert/strict";
import { codeBlocks } from "../support/docs.ts";
import { startHapgent } from "../support/hapgent.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, fromSource, output, ROOT } from "../support/process.ts";
import { freePort } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const watch = (hapgent, options = "") =>
  startHaproxy(`backend app
  server one 127.0.0.1:1 weight 50 agent-check agent-port ${hapgent.port} agent-inter 100ms ${options}`);

/** Waits until the first server's columns of `show stat` have these values. */
const shows = (haproxy, expected) =>
  eventually(async () => {
    const [row] = await haproxy.servers("app");
    for (const column in expected) assert.equal(row[column], expected[column], column);
  });

// With no health check beside the agent, this is HAProxy's word for a server in service.
const IN_SERVICE = "no check";

testNeeding(["haproxy"], "HAProxy obeys each of the seven statuses", async () => {
  await using hapgent = await startHapgent({ status: "UP" });
  await using haproxy = await watch(hapgent);
  for (
    const [status, shown] of [
      ["DOWN", "DOWN (agent)"],
      ["UP", IN_SERVICE],
      ["FAIL", "DOWN (agent)"],
      ["UP", IN_SERVICE],
      ["STOPPED", "DOWN (agent)"],
      ["UP", IN_SERVICE],
      ["DRAIN", "DRAIN (agent)"],
      ["READY", IN_SERVICE],
      ["MAINT", "MAINT"],
      ["READY", IN_SERVICE],
    ]
  ) {
    hapgent.reload({ status });
    await shows(haproxy, { status: shown });
  }
});

testNeeding(["haproxy"], "weight is a percentage, and maxconn a limit", async () => {
  await using hapgent = await startHapgent({ status: "UP", weight: 50, maxconn: 30 });
  await using haproxy = await watch(hapgent);
  await shows(haproxy, { weight: "25", slim: "30" });
  hapgent.reload({ status: "UP", weight: 0, maxconn: 0 });
  await shows(haproxy, { weight: "0", slim: "" });
  hapgent.reload({ status: "UP", weight: 200, maxconn: 65535 });
  await shows(haproxy, { weight: "100", slim: "65535" });
  // What a reply leaves out keeps its last value.
  hapgent.reload("broken");
  await shows(haproxy, { status: "DOWN (agent)", weight: "100", slim: "65535" });
});

testNeeding(["haproxy"], "agent-send is ignored, and HAProxy's resets are not logged", async () => {
  await using hapgent = await startHapgent({ status: "UP", weight: 50 });
  await using haproxy = await watch(hapgent, `agent-send "DOWN ${"x".repeat(1500)}\\n"`);
  await shows(haproxy, { status: IN_SERVICE, weight: "25", agent_status: "L7OK" });
  hapgent.reload({ status: "UP", weight: 10 });
  await shows(haproxy, { weight: "5" });
  assert.doesNotMatch((await hapgent.process.stop()).stderr, /warning|error/);
});

for (const argv of [[bin("hapgent")], fromSource("hapgent.ts")]) {
  testNeeding(["haproxy", "pkill"], `a deploy with pkill: ${argv.at(-1)}`, async () => {
    await using hapgent = await startHapgent({ status: "UP", weight: 50 }, { argv });
    await using haproxy = await watch(hapgent);
    const pkill = (signal) =>
      output(["pkill", signal, "--session", hapgent.process.pid, "hapgent"]);
    await shows(haproxy, { status: IN_SERVICE, weight: "25" });
    await pkill("-USR2");
    await shows(haproxy, { status: "DOWN (agent)" });
    await hapgent.saved({ status: "DOWN", weight: 50 });
    await pkill("-USR1");
    await shows(haproxy, { status: IN_SERVICE, weight: "25" });
    await hapgent.saved({ status: "UP", weight: 50 });
  });
}

for (const [upIsReady, status] of [["0", "DRAIN (agent)"], ["1", IN_SERVICE]]) {
  testNeeding(["haproxy"], `DRAIN, SIGUSR1, HAPGENT_UP_IS_READY=${upIsReady}`, async () => {
    const env = { HAPGENT_UP_IS_READY: upIsReady };
    await using hapgent = await startHapgent({ status: "DRAIN" }, { env });
    await using haproxy = await watch(hapgent);
    await shows(haproxy, { status: "DRAIN (agent)" });
    hapgent.signal("SIGUSR1");
    await hapgent.saved({ status: "UP" });
    // The new weight proves that HAProxy has heard an UP.
    hapgent.reload({ status: "UP", weight: 10 });
    await shows(haproxy, { weight: "5", status });
    const { stderr } = await hapgent.process.stop();
    assert.equal(
      /keeps the server in DRAIN.*HAPGENT_UP_IS_READY=1/.test(stderr),
      upIsReady === "0",
    );
  });
}

testNeeding(["haproxy"], "the example in the docs steers real requests", async () => {
  const example = Deno.readTextFileSync(`${ROOT}/examples/hapgent_haproxy.cfg`);
  const [excerpt] = codeBlocks("docs/reference/hapgent.md", "haproxy");
  assert(example.endsWith(excerpt));
  const [state] = codeBlocks("docs/reference/hapgent.md", "json").map((block) => JSON.parse(block));
  const [front, back] = [freePort(), freePort()];
  const app = (hostname) =>
    Deno.serve({ hostname, port: back, onListen() {} }, () => new Response(hostname));
  await using _app1 = app("127.0.0.11");
  await using _app2 = app("127.0.0.12");
  await using hapgent = await startHapgent(state, { env: { HAPGENT_IP: "127.0.0.11" } });
  await using haproxy = await startHaproxy(
    example.replace(":8000", `:${front}`).replaceAll(":8080", `:${back}`)
      .replace("9777 agent-inter 2s", `${hapgent.port} agent-inter 100ms`),
  );
  const answering = async () => {
    const seen = new Set();
    for (let i = 0; i < 8; i++) seen.add(await (await fetch(`http://127.0.0.1:${front}`)).text());
    return [...seen].sort();
  };
  await shows(haproxy, { status: "UP", weight: "75", slim: "1000" });
  assert.deepEqual(await answering(), ["127.0.0.11", "127.0.0.12"]);
  hapgent.signal("SIGUSR2");
  await shows(haproxy, { status: "DOWN (agent)" });
  assert.deepEqual(await answering(), ["127.0.0.12"]);
});
