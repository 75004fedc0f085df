// Multicast, broadcast and interfaces. All of this traffic stays inside namespaces made here.
import assert from "node:assert/strict";
import { PSK } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { testNetwork } from "../support/netns.ts";
import { bin, ROOT, run, start } from "../support/process.ts";
import { startAgent, startListener, WAYS } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const NEEDS = ["root", "ip", "dig"];
const V4 = "239.82.71.65:8271";
const V6 = "[ff15::8271]:8271";

// The listener's host is on two networks, with an agent's host on each.
async function twoNetworks(network) {
  const [lb, red, blue] = await Promise.all(["lb", "red", "blue"].map(network.host));
  await lb.plug("red", "eth0", "10.1.0.1/24", "fd01::1/64");
  await lb.plug("blue", "eth1", "10.2.0.1/24", "fd02::1/64", "fe80::1/64");
  await red.plug("red", "eth0", "10.1.0.2/24", "fd01::2/64");
  await blue.plug("blue", "eth0", "10.2.0.2/24", "fd02::2/64");
  return { lb, red, blue };
}

const listenOn = (host, listen, rgap = [bin("rgap")], settings = {}) =>
  startListener({ argv: [...host.prefix, ...rgap], listen, ...settings });
const agentOn = (host, dst, address, ...flags) =>
  startAgent(dst, address, ["-i100ms", ...flags], host);

for (const [way, rgap] of Object.entries(WAYS)) {
  testNeeding(NEEDS, `${way}: multicast is heard on the named interface and no other`, async () => {
    await using network = await testNetwork();
    const { lb, red, blue } = await twoNetworks(network);
    await using listener = await listenOn(lb, [`${V4}@eth1`, `${V6}@fd02::/64`], rgap);
    await using redAgent = agentOn(red, [`${V4}@eth0`, `${V6}@eth0`], "@eth0");
    await redAgent.logged("announcing");
    await using _v4 = agentOn(blue, `${V4}@10.2.0.0/24`, "@eth0");
    await using _v6 = agentOn(blue, `${V6}@eth0`, "@fd02::/64");
    await listener.logged("host 10.2.0.2 has joined");
    await listener.logged("host fd02::2 has joined");
    assert.doesNotMatch(listener.stderr, /10\.1\.0\.2/);

    await listener.reload({ listen: [`${V4}@eth1`, `${V4}@eth0`] });
    await listener.logged("host 10.1.0.2 has joined");
    assert.doesNotMatch(listener.stderr + redAgent.stderr, /error/);
  });

  testNeeding(NEEDS, `${way}: a receipt that cannot be sent is logged`, async () => {
    await using network = await testNetwork();
    const { lb, red } = await twoNetworks(network);
    await lb.ip("rule add ipproto udp sport 8271 prohibit");
    await using listener = await listenOn(lb, ["10.1.0.1:8271"], rgap);
    await using _agent = agentOn(red, "10.1.0.1:8271", "@eth0", "--wire=3");
    await listener.logged(/warning: cannot send a receipt to 10\.1\.0\.2: \w/);
  });

  testNeeding(
    NEEDS,
    `${way}: multicast resumes after its interface goes down, or is made anew`,
    async () => {
      await using network = await testNetwork();
      const { lb, blue } = await twoNetworks(network);
      await using listener = await listenOn(lb, [`${V4}@eth1`, `${V6}@eth1`], rgap, {
        group: { expire: "1500ms" },
      });
      await using _v4 = agentOn(blue, `${V4}@eth0`, "127.0.0.4");
      await using _v6 = agentOn(blue, `${V6}@eth0`, "127.0.0.6");
      await listener.logged("has joined", 2);

      await lb.ip("link set eth1 down");
      await listener.logged("has left", 2);
      await lb.ip("link set eth1 up");
      await listener.logged("has joined", 4);

      await Promise.all([lb.ip("link delete eth1"), blue.ip("link delete eth0")]);
      await listener.logged("has left", 4);
      await listener.logged(/error: cannot join .*@eth1: interface "eth1" is missing/);
      await lb.plug("blue", "eth1", "10.2.0.1/24");
      await blue.plug("blue", "eth0", "10.2.0.3/24");
      await listener.logged("has joined", 6);
    },
  );
}

testNeeding(NEEDS, "an agent with two interfaces sends on the one that it is told to", async () => {
  await using network = await testNetwork();
  const { lb, red, blue } = await twoNetworks(network);
  await lb.ip("route add default dev eth0");
  await using onRed = await listenOn(red, [`${V4}@eth0`, `${V6}@eth0`]);
  await using onBlue = await listenOn(blue, [`${V4}@eth0`, `${V6}@eth0`, "[ff02::8271]:8271@eth0"]);
  await blue.ip("address add fe80::2/64 dev eth0");
  const dsts = [
    V4,
    V6,
    "[ff02::8271]:8271",
    "255.255.255.255:8271",
    "10.2.0.255:8271",
    "10.2.0.2:8271",
    "[fe80::2]:8271",
  ];
  for (const [i, dst] of dsts.entries()) {
    await eventually(async () => {
      const { code, stderr } = await startAgent(`${dst}@eth1`, `127.0.0.${i}`, [], lb).ended();
      assert.deepEqual([code, stderr], [0, ""]);
      assert.match(onBlue.stderr, new RegExp(`127.0.0.${i} has joined`), dst);
    });
  }
  assert.doesNotMatch(onRed.stderr, /has joined/);
});

testNeeding(
  NEEDS,
  "listeners on one host share a multicast port, and hear its own agent",
  async () => {
    await using network = await testNetwork();
    const { lb } = await twoNetworks(network);
    using folder = scratchFolder();
    const config = folder.write("rgap.yaml", `listen: [${V4}]`);
    const { code, stderr } = await run([...lb.prefix, bin("rgap"), "listener", "-c", config]);
    assert.deepEqual([code, stderr], [
      1,
      `rgap: cannot join ${V4}: no route leads there; add @INTERFACE\n`,
    ]);

    await lb.ip("route add default dev eth0");
    await using one = await listenOn(lb, [V4, "127.0.0.1:8271"]);
    await using two = await listenOn(lb, [V4], WAYS["node:dgram"]);
    await using _agent = agentOn(lb, [], "127.0.0.1");
    await Promise.all([one.logged("has joined"), two.logged("has joined")]);
  },
);

testNeeding([...NEEDS, "nft"], "--ttl sets the hops of a multicast", async () => {
  await using network = await testNetwork();
  const { lb, red } = await twoNetworks(network);
  await using listener = await listenOn(lb, [`${V4}@eth0`]);
  await lb.output(
    "nft",
    "add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c udp dport 8271 ip ttl != 7 drop",
  );
  await startAgent(`${V4}@eth0`, "127.0.0.1", [], red).ended();
  await using _agent = agentOn(red, `${V4}@eth0`, "127.0.0.7", "--ttl", "7");
  await listener.logged("127.0.0.7 has joined");
  assert.doesNotMatch(listener.stderr, /127\.0\.0\.1 has joined/);
});

testNeeding(
  NEEDS,
  "DNS on every address answers from the one that was asked, even a new one",
  async () => {
    await using network = await testNetwork();
    const { lb, red } = await twoNetworks(network);
    const mappings = { web: { group: 1000, fallback_addresses: ["127.9.9.9"] } };
    await using _listener = await listenOn(lb, [":8271"], undefined, {
      outputs: [{ kind: "dns", spec: { bind_address: ":53", mappings } }],
    });
    await lb.ip("address add 10.1.0.100/24 dev eth0");
    for (const server of ["10.1.0.1", "fd01::1", "10.1.0.100"]) {
      await eventually(async () =>
        assert.equal(
          await red.output("dig", "-r", "+short", "+time=1", `@${server}`, "web"),
          "127.9.9.9\n",
        )
      );
    }
  },
);

testNeeding(NEEDS, "the original manual's example config runs unchanged", async () => {
  await using network = await testNetwork();
  const { lb, red } = await twoNetworks(network);
  await Promise.all([lb, red].map((host) => host.ip("route add default dev eth0")));
  using folder = scratchFolder();
  Deno.copyFileSync(`${ROOT}/tests/e2e/original_example.yaml`, folder.path("rgap.yaml"));
  await using listener = start([...lb.prefix, bin("rgap"), "listener"], { cwd: folder.root });
  await using _agent = start([...red.prefix, bin("rgap"), "agent", "-g", "1000", "-i", "1s"], {
    env: { RGAP_ADDRESS: "127.1.2.3", RGAP_PSK: PSK },
  });
  await listener.logged("host 127.1.2.3 has joined group 1000");
  assert.match(
    await red.output("dig", "-r", "-p8253", "@10.1.0.1", "worker.example.org"),
    /status: SERVFAIL|127\.1\.2\.3/,
  );
  await eventually(
    () => assert.match(folder.read("hosts"), /RGAP\n127\.1\.2\.3 worker\n# End/),
    40_000,
  );
  assert.equal(
    await red.output("dig", "-r", "+short", "-p8253", "@10.1.0.1", "worker.example.org"),
    "127.1.2.3\n",
  );
});

testNeeding(NEEDS, "@eth0 is an address that a balancer can use, kept while it lasts", async () => {
  await using network = await testNetwork();
  const [lb, web] = await Promise.all(["lb", "web"].map(network.host));
  await lb.plug("lan", "eth0", "fe80::1/64");
  await web.plug("lan", "eth0", "fe80::2/64");
  const sysctl = (name, value) =>
    web.output("sh", "-c", `echo ${value} > /proc/sys/net/ipv6/conf/eth0/${name}`);
  const add = (address, flags = "") => web.ip(`address add ${address}/64 dev eth0 ${flags}`);
  await using listener = await listenOn(lb, [":8271"]);
  await using agent = agentOn(web, "[fe80::1]:8271@eth0", "@eth0", "--wire=3");
  await agent.logged(/no address to announce: .*fe80::2 is link-local/);
  await add("fd01::5");
  await listener.logged("fd01::5");

  await add("fd01::6", "preferred_lft 0");
  await sysctl("use_tempaddr", 2);
  await add("fd02::7", "mngtmpaddr");
  await eventually(async () => (await web.output("ip", "address")).includes("temporary"));
  await sysctl("accept_dad", 1);
  await sysctl("dad_transmits", 1000);
  await add("fd01::8");
  await web.ip("address add 10.1.0.2/24 dev eth0");
  await delay(700);
  await web.ip("address delete 10.1.0.2/24 dev eth0");
  assert.doesNotMatch(agent.stderr, /no longer/);

  await web.ip("address change fd01::5/64 dev eth0 preferred_lft 0");
  await listener.logged("fd02::7");
  // With nothing better, a deprecated address that is in use stays.
  await web.ip("address change fd02::7/64 dev eth0 preferred_lft 0");
  await delay(700);
  const events = listener.stderr.match(/(?<=host )\S+|has (joined|left)/g).join(" ");
  assert.match(events, /^fd01::5 has joined( fd02::7 has joined| fd01::5 has left){2}$/);
  await web.ip("address delete fd02::7/64 dev eth0");
  await agent.logged(/fd01::8 is tentative.*fd01::6 is deprecated/);
});
