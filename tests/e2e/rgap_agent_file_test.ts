// `rgap agent -c`, version 3 and `rgap status`.
import assert from "node:assert/strict";
import { parseGroupId } from "../../lib/protocol/group_id.ts";
import { fakeListener, healthEndpoint, startHost } from "../support/agent.ts";
import { captureUdp, OTHER_PSK, PSK } from "../support/datagrams.ts";
import { litmusHost } from "../support/litmus.ts";
import { bin, output, run } from "../support/process.ts";
import { startAgent, startListener, WAYS } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { notifySocket } from "../support/systemd.ts";
import { delay, eventually } from "../support/wait.ts";

const said = (lb) => `${lb.last().state} ${lb.last().weight} ${lb.last().reason ?? ""}`.trim();

Deno.test("a name or a label selects version 3, and a group may be a name", async () => {
  using lb = await fakeListener();
  const cases = [["--label", "zone=a", "--label=track=b"], ["--name", "web-1", "-g", "web"]];
  for (const flags of cases) await startAgent(lb.dst, "127.0.0.1", flags).ended();
  await eventually(() => lb.heard.length === 2);
  assert.deepEqual(
    lb.heard.map(({ version, group, name, labels }) => [version, group, name, labels]),
    [
      [3, 1000n, Deno.hostname(), { zone: "a", track: "b" }],
      [3, parseGroupId("web").id, "web-1", undefined],
    ],
  );
  for (
    const [flags, error] of [
      [["--name", "a", "--wire", "2"], "--name needs --wire 3"],
      [["--name", "a b"], "--name: expected letters, digits"],
      [["--label", "zone"], "--label: expected KEY=VALUE"],
      [["--label", `a=${"b".repeat(300)}`], "too long for a datagram"],
      [["--socket", "s"], "--socket needs --interval"],
      [["-c", "agent.yaml"], "--group cannot go with --config"],
    ]
  ) {
    const { code, stderr } = await startAgent(lb.dst, "127.0.0.1", flags).ended();
    assert.ok(code === 1 && stderr.includes(error), stderr);
  }
});

Deno.test("a failing host keeps its last good weight, and tells what litmus found", async () => {
  await using litmus = litmusHost(`service "web" do |s|
    s.depends Dependency::FileContents, "state", /ready/
    s.measure_health Metric::ConstantMetric, :weight => 80
  end`);
  const agentPort = freePort();
  litmus.folder.write("state", "broken");
  const rest = await litmus.litmus();
  await litmus.agent("-P", agentPort);
  using viaHttp = await fakeListener();
  using viaAgent = await fakeListener();
  await using _host = await startHost({
    health_interval: "100ms",
    interval: "100ms",
    services: {
      a: { dst: viaHttp.dst, health: `http://127.0.0.1:${litmus.port}/web/status` },
      b: { dst: viaAgent.dst, health: `agent://127.0.0.1:${agentPort}/web` },
    },
  });
  const bothSay = (pattern) =>
    eventually(() => [viaHttp, viaAgent].forEach((lb) => assert.match(said(lb), pattern)));
  await bothSay(/^failing 0 Dependency::FileContents/);
  litmus.folder.write("state", "ready");
  await bothSay(/^up 80$/);
  litmus.folder.write("state", "broken");
  await bothSay(/^failing 80 Dependency::FileContents/);
  await litmus.run("litmusctl", "force", "down", "web", "-r", "new disk in café");
  await bothSay(/^draining 0 (forced down: )?new disk in café$/);
  await rest.stop();
  await delay(500);
  await bothSay(/^draining 0/);
});

Deno.test("tcp:// is up while the port is open", async () => {
  using lb = await fakeListener();
  const server = Deno.listen({ hostname: "127.0.0.1", port: freePort() });
  const health = `tcp://127.0.0.1:${server.addr.port}`;
  await using _host = await startHost({ dst: lb.dst, health, health_interval: "50ms" });
  await lb.hears("up");
  server.close();
  await eventually(() => assert.equal(said(lb), "failing 100 no answer: connection refused"));
});

Deno.test("a health answer of 1.3 s is good, and one that hangs holds up no drain", async () => {
  using capture = await captureUdp();
  using lb = await fakeListener();
  await using health = healthEndpoint();
  health.answer = () => delay(1300).then(() => new Response(""));
  await using _agent = startAgent(capture.dst, "127.0.0.1", ["-i200ms", "--health", health.url]);
  await using host = await startHost({ dst: lb.dst, health: health.url, health_timeout: "1h" });
  await eventually(() => health.asked > 8 && lb.heard.length > 0);
  assert.deepEqual([...new Set(capture.heard.map(({ state }) => state))], ["up"]);
  health.answer = () => new Promise(() => {});
  assert.equal((await host.run("drain")).code, 0);
  assert.equal((await host.agent.stop()).code, 0);
  assert.deepEqual(lb.states(), ["up", "draining", "left"]);
});

Deno.test("on SIGTERM it drains until the listeners are idle, or drain_for is over", async () => {
  using lb = await fakeListener();
  lb.say = () => ({ stage: "pending", detail: "1 session" });
  await using host = await startHost({ dst: lb.dst, drain_for: "1h" });
  await lb.hears("up");
  host.agent.signal("SIGTERM");
  await lb.hears("draining");
  assert.match((await host.run("status")).stdout, /draining \(stopping\)\n.*pending +1 session/);
  lb.say = () => ({});
  assert.equal((await host.agent.ended()).code, 0);
  assert.deepEqual(lb.states(), ["up", "draining", "left"]);

  lb.say = () => ({ stage: "pending", detail: "1 session" });
  await host.start({ drain_for: "1s" });
  assert.match((await host.agent.stop()).stderr, /drain_for is over.*lb: 1 session/);
});

Deno.test("a restart, or a second agent on the socket, takes the host out at no time", async () => {
  using lb = await fakeListener();
  await using health = healthEndpoint();
  await using host = await startHost({ dst: lb.dst, health: health.url, health_timeout: "1h" });
  await lb.hears("up");
  health.answer = () => new Promise(() => {});
  for (const end of [(old) => old.stop("SIGQUIT"), () => {}]) {
    const [old, { startedUs }] = [host.agent, lb.last()];
    await end(old);
    await host.start();
    assert.equal((await old.ended()).code, 0);
    await eventually(() => lb.last().startedUs > startedUs);
  }
  assert.deepEqual([lb.states(), said(lb)], [["up"], "up 100"]);

  const other = { socket: host.socket, address: "127.0.0.1", psk: PSK, dst: lb.dst };
  const file = host.folder.write("other.yaml", JSON.stringify({ ...other, services: { api: {} } }));
  const { code, stderr } = await run([bin("rgap"), "agent", "-c", file]);
  assert.equal(code, 1);
  assert.match(stderr, /another agent has it, and this one would not announce its web/);
  assert.equal((await host.status())[0].state, "up");
});

Deno.test("a reload adds, changes and removes services, and keeps a drain", async () => {
  using lb = await fakeListener();
  await using systemd = await notifySocket();
  const services = { web: { port: 1 }, api: { port: 2 }, old: { port: 3 } };
  await using host = await startHost({ dst: lb.dst, services }, { env: systemd.env });
  await systemd.heard("READY=1");
  assert.equal((await host.run("drain", "api")).code, 0);
  const history = (port) =>
    lb.heard.filter((heard) => heard.port === port).sort((a, b) => a.timestampUs - b.timestampUs)
      .map(({ state, weight }) => `${state} ${weight}`).filter((one, i, all) => one !== all[i - 1]);

  assert.match(await host.reload({ services: { web: { prot: 1 } } }), /services.web.prot: unknown/);
  await systemd.heard("STATUS=Reload failed");
  assert.match(await host.reload({ state_file: "other" }), /takes a restart/);
  const next = { web: { port: 1, weight: 50 }, api: { port: 2 }, new: { port: 4 } };
  assert.match(await host.reload({ services: next }), /^reloaded/);
  await eventually(() =>
    assert.deepEqual([1, 2, 3, 4].map(history), [
      ["up 100", "up 50"],
      ["up 100", "draining 0"],
      ["up 100", "draining 0", "left 0"],
      ["up 100"],
    ])
  );
});

Deno.test("a missing receipt brings two early resends, to that listener alone", async () => {
  using good = await fakeListener();
  using mute = await fakeListener();
  mute.reply = () => [];
  await using _host = await startHost({ dst: [good.dst, mute.dst], interval: "1h" });
  await eventually(() => mute.heard.length >= 6);
  await delay(1200);
  // Four of them are the first datagram and its repeats, and under load an answer may be late.
  assert.ok(mute.heard.length <= 7 && mute.heard.length > good.heard.length);
});

Deno.test("a damaged state file is set aside, and the host is served", async () => {
  using lb = await fakeListener();
  await using host = await startHost({ dst: lb.dst });
  await host.agent.stop("SIGQUIT");
  assert.doesNotMatch(host.folder.read("agent.sock.state"), new RegExp(PSK));
  host.folder.write("agent.sock.state", '{"version":1,"serv');
  await host.start();
  assert.match(host.agent.stderr, /any drain is forgotten: .*agent.sock.state.bad/);
  assert.equal((await host.status())[0].state, "up");
});

Deno.test("status shows each listener: serving, a wrong clock, another key, or gone", async () => {
  await using serving = await startListener({ top: { name: "lb1" } });
  await using gone = await startListener({ top: { name: "lb2" } });
  await using stranger = await startListener({ group: { psk: OTHER_PSK } });
  using skewed = await fakeListener("lb3");
  skewed.say = () => ({ verdict: "clock", stage: "pending", aheadMs: -61_000 });
  const dst = [serving, gone, stranger, skewed].map(({ dst }) => dst);
  await using host = await startHost({ dst, port: 80 });
  await host.agent.logged("listener lb2 answers");
  await gone.stop();
  await host.agent.logged(
    "error: web: listener lb3: refuses this host, whose clock is 61 s behind",
  );
  await eventually(async () => {
    const { stdout } = await host.run("status");
    assert.deepEqual(
      stdout.replace(/just now|\d+ s ago/g, "WHEN").split(/ *\n */).map((line) =>
        line.split(/  +/)
      ),
      [
        ["web (127.0.1.1:80 in group 1000): up, weight 100"],
        [stranger.dst, "no answer", "it is down or cut off, or lacks this group, key or version"],
        ["lb1 (127.0.0.1)", "serving", "WHEN"],
        ["lb2 (127.0.0.1)", "no answer", "serving WHEN"],
        ["lb3 (127.0.0.1)", "refused", "refuses this host, whose clock is 61 s behind; WHEN"],
        [""],
      ],
    );
  });

  // A restarted agent still knows the one that is gone.
  await host.agent.stop("SIGKILL");
  await host.start();
  const [{ listeners }] = await host.status();
  assert.equal(listeners.find(({ name }) => name === "lb2").answers, false);
});

Deno.test("a host's text stays text in a terminal", async () => {
  using lb = await fakeListener();
  await using host = await startHost({ dst: lb.dst });
  assert.equal((await host.run("drain", "-r", "a\x1b[2Jb\nc\x9bd")).code, 0);
  const texts = [await host.run("status"), await host.run("status", "--json")];
  assert.ok(texts[0].stdout.includes(String.raw`(a\x1b[2Jb\x0ac\x9bd)`));
  for (const text of [...texts.map(({ stdout }) => stdout), host.agent.stderr]) {
    assert.doesNotMatch(text, /[^\P{Cc}\n]/u);
  }
});

for (const [way, rgap] of Object.entries(WAYS)) {
  Deno.test(`${way}: with --socket, the flag form takes a deploy`, async () => {
    using folder = scratchFolder();
    using lb = await fakeListener();
    const socket = ["--socket", folder.path("run/agent.sock")];
    await using _agent = startAgent(lb.dst, "127.0.0.1", ["-i1s", "-gweb", ...socket], { rgap });
    await lb.hears("up");
    assert.equal(await output([...rgap, "deploy", "web", ...socket, "--", "echo", "-n", "a"]), "a");
    assert.deepEqual(lb.states(), ["up", "draining", "up"]);
  });
}

const SPELLINGS = ["127.0.0.1", "@127.0.0.0/8", "@lo"];

for (
  const [change, apply] of Object.entries({
    "a reload": (host, changes) => host.reload(changes),
    "a hand-over": (host, changes) => host.start(changes),
  })
) {
  Deno.test(`${change} that spells the address another way keeps the member as it is`, async () => {
    using lb = await fakeListener();
    await using health = healthEndpoint();
    const config = { dst: lb.dst, address: "@lo", health: health.url, health_timeout: "1h" };
    await using host = await startHost(config);
    await lb.hears("up");
    health.answer = () => new Promise(() => {});
    for (const address of SPELLINGS) {
      await apply(host, { address });
      const [{ state }] = await host.status();
      assert.deepEqual([lb.states(), state], [["up"], "up"]);
    }

    assert.equal((await host.run("drain")).code, 0);
    await apply(host, { address: "127.0.0.1", services: { www: { group: 1000 } } });
    assert.equal((await host.status())[0].drain.phase, "kept");
    assert.deepEqual(lb.states(), ["up", "draining"]);
  });
}

Deno.test("a removed service stops leaving when it returns under another spelling", async () => {
  using lb = await fakeListener();
  lb.say = () => ({ stage: "pending" });
  await using host = await startHost({ dst: lb.dst, address: "@lo", port: 1, drain_for: "1h" });
  await lb.hears("up");
  await host.reload({ port: 2 });
  await host.reload({ address: "127.0.0.1" });
  lb.say = () => ({});
  const hasLeft = (port) => lb.heard.some((heard) => heard.port === port && heard.state === "left");
  await eventually(() => hasLeft(2));
  await host.status();
  assert.equal(hasLeft(1), false);
});

Deno.test("two services whose addresses come to one member are refused", async () => {
  using lb = await fakeListener();
  await using host = await startHost({ dst: lb.dst, group: 1000 });
  const services = { web: { address: "@lo" }, www: { address: "127.0.0.1" } };
  const error = /services.www: duplicate of services.web, since both announce 127.0.0.1/;
  assert.match(await host.reload({ services }), error);
  const { code, stderr } = await run([bin("rgap"), "agent", "-c", host.folder.path("agent.yaml")]);
  assert.equal(code, 1);
  assert.match(stderr, error);
  assert.deepEqual((await host.status()).map(({ address }) => address), ["127.0.1.1"]);
});
