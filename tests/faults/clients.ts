// Clients that say nothing, trickle, or never read, on every TCP port at once.
import "./support/isolated.ts";
import assert from "node:assert/strict";
import { closeQuietly } from "../../lib/os/files/streams.ts";
import { residentMiB } from "../../scripts/bench/usage.ts";
import { nthAddress } from "../support/datagrams.ts";
import { dnsQuery } from "../support/dns.ts";
import { startHapgent } from "../support/hapgent.ts";
import { exchange } from "../support/http.ts";
import { constantService, litmusHost } from "../support/litmus.ts";
import { descriptorCount } from "../support/process.ts";
import { dig, startAgent, startListener } from "../support/rgap.ts";
import { freePort } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

// More than any port holds.
const CROWD = 1200;
const MOST_GROWTH_MIB = 100;
const encode = (text) => new TextEncoder().encode(text);
const get = (path) => encode(`GET ${path} HTTP/1.1\r\n\r\n`);
const framed = (query) => Uint8Array.of(0, query.length, ...query);

// What a client does once connected. `start` is that of a message that never ends.
const MANNERS = {
  "say nothing": () => {},
  "send a byte a second": async (conn, { start }) => {
    await conn.write(start);
    for (let i = 0; i < 120; i++) await delay(1000), await conn.write(encode("a"));
  },
  "ask for much and read nothing": (conn, { request }) =>
    conn.write(Uint8Array.from(Array(8).fill([...request]).flat())),
};

async function everyPort(stack) {
  const [dnsPort, namedPort, anyPort] = Array.from({ length: 3 }, freePort);
  const mappings = { web: { group: 1000 } };
  const listener = stack.use(
    await startListener({
      outputs: [{ kind: "dns", spec: { bind_address: `127.0.0.1:${dnsPort}`, mappings } }],
    }),
  );
  await listener.announce(...Array.from({ length: 10_000 }, (_, n) => nthAddress(n)));
  const hapgent = stack.use(await startHapgent({ status: "UP" }));
  const host = stack.use(litmusHost(constantService("web", 80)));
  const litmus = await host.litmus("--agent-port", anyPort);
  const agentCheck = await host.agent("-s", `web:${namedPort}`);
  const http = (path) => ({ start: encode("GET / HTTP/1.1\r\nX: "), request: get(path) });
  const agent = (port, reply) => ({
    port,
    start: encode("w"),
    request: encode("web\n"),
    works: async () => assert.match(await exchange(port, "web\n"), reply),
  });
  return {
    "rgap's DNS": {
      process: listener,
      port: dnsPort,
      start: Uint8Array.of(15, 0),
      request: framed(dnsQuery("web")),
      works: async () => assert((await dig(dnsPort, "+tcp", "web")).answers.length > 4000),
    },
    "rgap's HTTP": {
      process: listener,
      port: listener.httpPort,
      ...http("/members"),
      works: async () => assert.equal((await listener.members()).length, 10_000),
    },
    hapgent: { process: hapgent.process, ...agent(hapgent.port, /^UP\n$/) },
    "litmus's HTTP": {
      process: litmus,
      port: host.port,
      ...http("/web/status"),
      works: async () => assert.equal(await host.health("web"), 80),
    },
    "litmus's agent port": { process: litmus, ...agent(anyPort, /\t80%/) },
    "litmus-agent-check": { process: agentCheck, ...agent(namedPort, /\t80%/) },
  };
}

for (const [manner, behave] of Object.entries(MANNERS)) {
  Deno.test(`clients that ${manner} lock nobody out, and are dropped`, async () => {
    await using stack = new AsyncDisposableStack();
    const ports = Object.entries(await everyPort(stack));
    for (const [, { works }] of ports) await works();
    const before = ports.map((
      [, { process: { pid } }],
    ) => [descriptorCount(pid), residentMiB(pid)]);
    for (const [, target] of ports) {
      for (let i = 0; i < CROWD; i++) {
        const conn = await Deno.connect({ hostname: "127.0.0.1", port: target.port });
        stack.defer(() => closeQuietly(conn));
        Promise.try(behave, conn, target).catch(() => {});
      }
      await target.works();
    }
    const swollen = [];
    for (const [i, [name, { process, works }]] of ports.entries()) {
      const [descriptors, mib] = before[i];
      await eventually(() => assert(descriptorCount(process.pid) <= descriptors + 2, name), 60_000);
      await works();
      const peakMiB = residentMiB(process.pid, "VmHWM");
      console.log(`${name}: ${mib | 0} MiB before, ${peakMiB | 0} at most`);
      if (peakMiB > mib + MOST_GROWTH_MIB) swollen.push(name);
      assert.doesNotMatch(process.stderr, /error/);
    }
    assert.deepEqual(swollen, []);
  });
}

Deno.test("an HAProxy and a health source that never answer hold nothing else up", async () => {
  using mute = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const at = `127.0.0.1:${mute.addr.port}`;
  await using listener = await startListener({
    outputs: [{ kind: "haproxy", spec: { socket: at, mappings: [{ group: 1000, backend: "b" }] } }],
  });
  for (const scheme of ["agent", "http"]) {
    await using agent = startAgent(listener.dst, "127.0.0.2", [
      "-i1s",
      `--health=${scheme}://${at}`,
    ]);
    await agent.logged("now left: no answer: timed out");
  }
  await listener.announce("127.0.0.3");
  await listener.logged(/cannot update backend b .*: timed out/);
  assert.deepEqual(await listener.addresses(), ["127.0.0.3"]);
  assert.equal((await listener.stop()).code, 0);
});

Deno.test("2,000 requests that wait on a slow check are bounded, and lock nobody out", async () => {
  const slow = constantService(
    "slow",
    1,
    's.depends Dependency::Script, "sleep 600", timeout: 600',
  );
  await using host = litmusHost(slow + constantService("web", 60));
  const litmus = await host.litmus();
  using waiting = new DisposableStack();
  for (let i = 0; i < 2000; i++) {
    const conn = waiting.use(await Deno.connect({ hostname: "127.0.0.1", port: host.port }));
    await conn.write(new TextEncoder().encode("GET /slow/status HTTP/1.0\r\n\r\n"));
    // Keeps step with the server, so that each has been read before the next thousand come.
    if (i % 100 === 99) assert.equal(await host.health("web"), 60);
  }
  assert(descriptorCount(litmus.pid) < 1100, `${descriptorCount(litmus.pid)} descriptors`);
  await litmus.stop();
});
