import assert from "node:assert/strict";
import { captureUdp, OTHER_PSK, PSK } from "../support/datagrams.ts";
import { makeCertificates } from "../support/litmus.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, run } from "../support/process.ts";
import { startAgent } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { notifySocket } from "../support/systemd.ts";
import { delay, eventually } from "../support/wait.ts";

const FAST = ["-i", "100ms", "--health-interval", "50ms"];
const last = ({ heard }) => `${heard.at(-1)?.state} ${heard.at(-1)?.weight}`;
const runs = ({ heard }) =>
  heard.map(({ state }) => state).filter((state, i, all) => state !== all[i - 1]);

// An agent-check responder whose line the test sets; without one it hangs up.
function responder(line) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const self = {
    line,
    asked: "",
    url: `agent://127.0.0.1:${listener.addr.port}`,
    [Symbol.dispose]: () => listener.close(),
  };
  (async () => {
    for await (const conn of listener) {
      if (self.line) await conn.write(new TextEncoder().encode(self.line)).catch(() => {});
      await conn.closeWrite().catch(() => {});
      new Response(conn.readable).text().then((text) => self.asked = text, () => {});
    }
  })().catch(() => {});
  return self;
}

Deno.test("with no interval it sends one version 1 datagram to each destination", async () => {
  using one = await captureUdp();
  using two = await captureUdp();
  const env = { RGAP_ADDRESS: "127.1.2.3", RGAP_PSK: OTHER_PSK };
  const words = [
    "agent",
    "-g",
    "18446744073709551615",
    `-k${PSK}`,
    "-d",
    one.dst,
    `--dst=${two.dst}`,
  ];
  const startUs = Date.now() * 1000;
  assert.deepEqual(await run([bin("rgap"), ...words], { env }), {
    code: 0,
    signal: null,
    stdout: "",
    stderr: "",
  });
  await eventually(() => one.heard.length === 1 && two.heard.length === 1);
  const [{ bytes, version, group, address, timestampUs, signedBy }] = one.heard;
  assert.deepEqual([bytes.length, version, group, address], [
    66,
    0x100,
    2n ** 64n - 1n,
    "127.1.2.3",
  ]);
  assert.ok(signedBy(PSK) && timestampUs >= startUs && timestampUs <= Date.now() * 1000);
});

Deno.test("a failing destination gives a failure status, and never holds up the others", async () => {
  using good = await captureUdp();
  const dsts = ["127.0.0.1:9@nosuch0", good.dst];
  const { code, stderr } = await startAgent(dsts, "127.0.0.1").ended();
  assert.equal(code, 1);
  assert.match(stderr, /cannot send to 127\.0\.0\.1:9@nosuch0: interface "nosuch0" is missing/);

  await using agent = startAgent(dsts, "127.0.0.1", ["-i", "20ms"]);
  await eventually(() => good.heard.length > 20);
  assert.equal((await agent.stop()).code, 0);
  assert.equal(agent.stderr.split("cannot send").length, 2);
  assert.ok(good.heard.every(({ version }) => version === 0x100));
});

Deno.test("a key file and an interface's address keep to version 1; a port selects 2", async () => {
  using folder = scratchFolder();
  using capture = await captureUdp();
  const file = ["--psk-file", folder.write("key", `${OTHER_PSK}\r\n${PSK}\r\n`)];
  await startAgent(capture.dst, "@lo", [...file, "--ttl", "4"]).ended();
  await startAgent(capture.dst, "@127.0.0.0/8", [...file, "--port", "8080", "--weight", "7"])
    .ended();
  await eventually(() => capture.heard.length === 2);
  assert.deepEqual(
    capture.heard.map((a) => [a.version, a.address, a.port, a.weight, a.signedBy(OTHER_PSK)]),
    [
      [0x100, "127.0.0.1", undefined, undefined, true],
      [0x200, "127.0.0.1", 8080, 7, true],
    ],
  );
});

Deno.test("it follows an agent-check responder, and the percentage scales its weight", async () => {
  using capture = await captureUdp();
  using health = responder("ready\tup\t50%\r\n");
  await using agent = startAgent(capture.dst, "127.0.0.1", [
    ...FAST,
    "--weight",
    "60",
    "--health",
    `${health.url}/web`,
  ]);
  for (
    const [line, announced] of [
      [health.line, "up 30"],
      ["1%\n", "up 1"],
      ["DRAIN\n", "draining 0"],
      ["UP\n", "up 60"],
      ["up weight:7\n", "up 7"],
      ["weight:0\n", "draining 0"],
      ["weight:256\n", "up 255"],
      ["MAINT\n", "left 0"],
      ["UP 999%\n", "up 255"],
      [undefined, "left 0"],
    ]
  ) {
    health.line = line;
    await eventually(() => assert.equal(last(capture), announced));
  }
  assert.equal(health.asked, "web\n");
  await agent.logged(/now left: it said "MAINT"[^]*now left: no answer/);
  assert.equal(
    new Set(capture.heard.map(({ timestampUs }) => timestampUs)).size,
    capture.heard.length,
  );
});

Deno.test("it follows an HTTP URL directly, whatever proxy is set, and hides its password", async () => {
  using capture = await captureUdp();
  let reply = () => new Response("", { headers: { "X-Health": "82" } });
  let credentials;
  await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    credentials = request.headers.get("authorization");
    return reply();
  });
  const proxy = `http://127.0.0.1:${freePort()}`;
  const url = `http://me:hunter2@127.0.0.1:${server.addr.port}/web/status`;
  await using agent = startAgent(capture.dst, "127.0.0.1", [
    ...FAST,
    "--health",
    url,
    "--health-timeout=1s",
  ], {
    env: { RGAP_PSK: PSK, HTTP_PROXY: proxy, http_proxy: proxy },
  });
  await eventually(() => assert.equal(last(capture), "up 82"));
  assert.equal(credentials, `Basic ${btoa("me:hunter2")}`);
  for (
    const [next, announced] of [
      [
        () => new Response("", { status: 503, headers: { "X-Health-Forced": "down" } }),
        "draining 0",
      ],
      [() => new Response("", { status: 503 }), "left 0"],
      [() => new Response(""), "up 100"],
      [() => delay(1500).then(() => new Response("")), "left 0"],
    ]
  ) {
    reply = next;
    await eventually(() => assert.equal(last(capture), announced));
  }
  await agent.logged("no answer: timed out");
  assert.doesNotMatch(agent.stderr, /hunter2/);
});

Deno.test("with --wire 1, bad health is silence", async () => {
  using capture = await captureUdp();
  using health = responder("drain\n");
  await using agent = startAgent(capture.dst, "127.0.0.1", [
    ...FAST,
    "--wire",
    "1",
    "--health",
    health.url,
  ]);
  await agent.logged("now draining");
  await delay(400);
  assert.deepEqual(capture.heard, []);
  health.line = "up 5%\n";
  await eventually(() => capture.heard[0]?.version === 0x100);
});

Deno.test("on SIGTERM it drains and then leaves, and a second signal cuts the drain short", async () => {
  for (const drainFor of ["300ms", "1h"]) {
    using capture = await captureUdp();
    await using agent = startAgent(capture.dst, "127.0.0.1", [
      "-i1h",
      "--leave-on-exit",
      "--drain-for",
      drainFor,
    ]);
    await eventually(() => capture.heard.length > 0);
    agent.signal("SIGTERM");
    await eventually(() => runs(capture).includes("draining"));
    if (drainFor === "1h") agent.signal("SIGINT");
    assert.equal((await agent.ended()).code, 0);
    await eventually(() => capture.heard.filter(({ state }) => state === "left").length === 3);
    capture.heard.sort((a, b) => a.timestampUs - b.timestampUs);
    assert.deepEqual(runs(capture), ["up", "draining", "left"]);
  }
});

Deno.test("a host that has left does not come back to drain", async () => {
  using capture = await captureUdp();
  using health = responder("down\n");
  const flags = [...FAST, "--health", health.url, "--leave-on-exit", "--drain-for", "1h"];
  await using agent = startAgent(capture.dst, "127.0.0.1", flags);
  await eventually(() => capture.heard.length > 0);
  assert.equal((await agent.stop()).code, 0);
  assert.deepEqual(runs(capture), ["left"]);
});

Deno.test("a key given as a flag leaves the process list once the agent runs", async () => {
  using capture = await captureUdp();
  await using agent = startAgent(capture.dst, "127.0.0.1", ["-i1h", `--psk=${PSK}`], { env: {} });
  await eventually(() => capture.heard.length === 1);
  assert.match(Deno.readTextFileSync(`/proc/${agent.pid}/cmdline`), /^rgap\0*$/);
});

testNeeding(
  ["openssl"],
  "an https health URL is verified against the system's certificates",
  async () => {
    using folder = scratchFolder();
    await makeCertificates(folder);
    const tls = { cert: folder.read("good.pem"), key: folder.read("good.key") };
    await using server = Deno.serve(
      { hostname: "127.0.0.1", port: 0, ...tls, onListen() {} },
      () => new Response(""),
    );
    for (const [trusted, announced] of [["ca.pem", "up 100"], ["localhost.pem", "left 0"]]) {
      using capture = await captureUdp();
      const flags = [
        "--health",
        `https://127.0.0.1:${server.addr.port}/`,
        "--health-interval",
        "20s",
      ];
      await startAgent(capture.dst, "127.0.0.1", flags, {
        env: { RGAP_PSK: PSK, SSL_CERT_FILE: folder.path(trusted) },
      }).ended();
      await eventually(() => assert.equal(last(capture), announced));
    }
  },
);

Deno.test("SIGHUP never ends it, and systemd hears how each reload went", async () => {
  using folder = scratchFolder();
  using capture = await captureUdp();
  await using systemd = await notifySocket();
  await using keyless = startAgent(capture.dst, "127.0.0.1", ["-i50ms"], {
    env: { RGAP_PSK: PSK, ...systemd.env },
  });
  await systemd.heard("READY=1");
  keyless.signal("SIGHUP");
  await keyless.logged("nothing to reload");
  await systemd.heard("STATUS=Reloaded at");
  assert.equal((await keyless.stop()).code, 0);

  const flags = ["-i50ms", "--psk-file", folder.write("key", PSK)];
  await using agent = startAgent(capture.dst, "127.0.0.1", flags, { env: systemd.env });
  await agent.logged("announcing");
  folder.write("key", "mistyped");
  agent.signal("SIGHUP");
  await agent.logged("reload failed");
  await systemd.heard("STATUS=Reload failed");
  folder.write("key", OTHER_PSK);
  agent.signal("SIGHUP");
  await eventually(() => capture.heard.at(-1).signedBy(OTHER_PSK));
});
