// Two balancers and three backend hosts on one bridge, which this process is on too.
import "./isolated.ts";
import assert from "node:assert/strict";
import { startHaproxy } from "../../support/haproxy.ts";
import { testNetwork } from "../../support/netns.ts";
import { bin, output } from "../../support/process.ts";
import { dig, startAgent, startListener } from "../../support/rgap.ts";
import { delay, eventually } from "../../support/wait.ts";

export const INTERVAL_MS = 300;
export const EXPIRE_MS = 10 * INTERVAL_MS;
export const MULTICAST = "239.82.71.65:8271@eth0";
/** What the agents announce. Each balancer serves these on its own loopback. */
export const MEMBERS = ["127.0.2.1", "127.0.2.2", "127.0.2.3"];

const HAPROXY = `listen web
  bind :80
  balance roundrobin
  retries 0
frontend members
  bind :8080
  http-request return status 200 content-type text/plain lf-string %[dst]`;

/** Each option is a function of the host's index. Use with `await using`. */
export async function startSite({ listener = () => ({}), agent = () => ({}) } = {}) {
  const stack = new AsyncDisposableStack();
  const site = await build(listener, agent, stack).catch(async (error) => {
    await stack.disposeAsync();
    throw error;
  });
  return { ...site, [Symbol.asyncDispose]: () => stack.disposeAsync() };
}

async function build(listener, agent, stack) {
  const network = stack.use(await testNetwork());
  const host = async (name, number, options) => {
    const made = await network.host(name, options);
    const address = `10.9.0.${number}`;
    const connect = async () => {
      await made.plug("lan", "eth0", `${address}/24`);
      // A new interface has a new MAC address, and we would go on using the old for up to a minute.
      await output(["ip", "neigh", "flush", "to", address]);
    };
    await connect();
    return { ...made, address, connect };
  };
  const self = await host("self", 100, { pid: Deno.pid });
  stack.defer(() => self.ip("link delete eth0"));

  const balancers = [];
  for (const i of [0, 1]) {
    balancers.push(await startBalancer(await host(`lb${i}`, 1 + i), listener(i), stack));
  }
  const backends = [];
  for (const [i, member] of MEMBERS.entries()) {
    const backend = await host(`web${i}`, 11 + i);
    const { flags = [], rgap } = await agent(i, backend, stack);
    const all = [`-i${INTERVAL_MS}ms`, "--port=8080", ...flags];
    backend.startAgent = () =>
      backend.agent = stack.use(startAgent(MULTICAST, member, all, { ...backend, rgap }));
    backend.startAgent();
    backends.push(backend);
  }
  const allServe = (members) => Promise.all(balancers.map((each) => each.serves(members)));
  await allServe(MEMBERS);
  return { balancers, backends, allServe };
}

async function startBalancer(host, { rgap = [bin("rgap")], outputs = [], ...settings }, stack) {
  const haproxy = stack.use(await startHaproxy(HAPROXY, host));
  const usual = [
    { kind: "dns", spec: { bind_address: ":53", mappings: { web: { group: 1000 } } } },
    {
      kind: "haproxy",
      spec: { socket: haproxy.socket, mappings: [{ group: 1000, backend: "web" }] },
    },
  ];
  const listener = stack.use(
    await startListener({
      argv: [...host.prefix, ...rgap],
      listen: [MULTICAST],
      httpHost: host.address,
      group: { expire: `${EXPIRE_MS}ms` },
      outputs: [...usual, ...outputs],
      ...settings,
    }),
  );
  const request = () =>
    fetch(`http://${host.address}/`, { signal: AbortSignal.timeout(10_000) })
      .then(async (reply) => reply.ok ? await reply.text() : (await reply.text(), reply.status))
      .catch(String);
  return {
    ...host,
    haproxy,
    listener,
    outputs: usual,
    /** Those of group 1000 that the listener has ever said are gone. */
    leaves: () => listener.stderr.match(/\S+(?= has left group 1000)/g) ?? [],
    /** Waits until DNS and real requests both give exactly these members. */
    serves: (members) =>
      eventually(async () => {
        assert.deepEqual((await dig(53, `@${host.address}`, "web")).data, members);
        const replies = new Set();
        for (let i = 0; i < 12; i++) replies.add(await request());
        assert.deepEqual([...replies].sort(), members.length > 0 ? members : [503]);
      }),
    /** Makes requests until disposed of, and then asserts that none failed. */
    steadyRequests() {
      const replies = [];
      let isOver = false;
      const client = (async () => {
        while (!isOver) replies.push(await request()), await delay(50);
      })();
      return {
        async [Symbol.asyncDispose]() {
          isOver = true;
          await client;
          assert.deepEqual(replies.filter((reply) => !MEMBERS.includes(reply)), []);
        },
      };
    },
  };
}

/** Applies nftables rules to the announcements that reach a host, until the result is called. */
export async function filterAnnouncements(host, ...rules) {
  const script = [
    "add table ip faults",
    "add chain ip faults in { type filter hook input priority 0; }",
    ...rules.map((rule) => `add rule ip faults in udp dport 8271 ${rule}`),
  ];
  await host.output("nft", script.join("; "));
  return () => host.output("nft", "delete table ip faults");
}
