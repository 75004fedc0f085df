// The dns output with the clients that people run. Resolvers, and whatever needs port 53, are in a
// network namespace with nothing but its own addresses.
import assert from "node:assert/strict";
import { datagram, nthAddress, PSK } from "../support/datagrams.ts";
import { WEB } from "../support/fake_dns.ts";
import { testNeeding } from "../support/needs.ts";
import { testNetwork } from "../support/netns.ts";
import { bin, output, ROOT, start } from "../support/process.ts";
import {
  fromManual,
  receiptFor,
  request,
  startCaddy,
  startDns,
  startNginx,
  startServers,
  steadyRequests,
} from "../support/proxies.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const [A, B] = ["127.0.1.1", "127.0.1.2"];
const SEND = `
  import { sendUdp } from "${ROOT}/tests/support/datagrams.ts";
  await sendUdp(+Deno.args[0], Deno.args.slice(1).map((hex) => Uint8Array.fromHex(hex)));`;

async function island() {
  const stack = new AsyncDisposableStack();
  const { hub } = stack.use(await testNetwork());
  const folder = stack.use(scratchFolder());
  const resolvConf = folder.write("resolv.conf", "nameserver 127.0.0.1\n");
  const run = (...argv) => stack.use(start([...hub.prefix, ...argv], { cwd: folder.root }));
  return {
    ...hub,
    folder,
    run,
    /** Starts a listener on an address's port 53, and gives the way to announce to it. */
    async listener(address, spec, group) {
      const port = freePort();
      const config = {
        listen: [`127.0.0.1:${port}`],
        groups: [{ id: 1000, psk: PSK, expire: "5m", ...group }],
        outputs: [{
          kind: "dns",
          spec: { bind_address: `${address}:53`, mappings: { [WEB]: { group: 1000 } }, ...spec },
        }],
      };
      await run(bin("rgap"), "listener", "-c", folder.write(`${port}.yaml`, JSON.stringify(config)))
        .logged("listening on");
      return (...members) =>
        hub.output(Deno.execPath(), "eval", SEND, port, ...members.map((m) => datagram(m).toHex()));
    },
    /** The records that a server gives, each as its words. */
    ask: async (server, name = WEB) =>
      (await hub.output("dig", "-r", "+noall", "+answer", `@${server}`, name)).split("\n")
        .filter(Boolean).map((line) => line.split(/\s+/)),
    /** Runs a script whose C library asks 127.0.0.1. */
    sh: (script) =>
      hub.output(
        "unshare",
        "-m",
        "sh",
        "-ec",
        `mount --bind ${resolvConf} /etc/resolv.conf; ${script}`,
      ),
    [Symbol.asyncDispose]: () => stack.disposeAsync(),
  };
}

const DNSMASQ = [
  "dnsmasq",
  "-d",
  "-C",
  "/dev/null",
  "--no-resolv",
  "--no-hosts",
  "-z",
  "-a127.0.0.1",
];
const ISLAND = ["root", "ip", "unshare", "dig"];

testNeeding(
  [...ISLAND, "named", "dnsmasq"],
  "BIND as a stub, and dnsmasq, soon drop a member that left",
  async () => {
    await using net = await island();
    await net.ip("address add 127.0.0.2/8 dev lo");
    const announce = await net.listener("127.0.0.53", { zone: "example.com" });
    await announce({ address: A, port: 80 }, { address: B, port: 80 });
    net.run(...DNSMASQ, "--server=127.0.0.53");
    const config = `options { directory "${net.folder.root}"; pid-file none; session-keyfile none;
      listen-on { 127.0.0.2; }; listen-on-v6 { none; }; dnssec-validation no; allow-query { any; }; };
    controls {};
    zone "example.com" { type stub; primaries { 127.0.0.53; }; };`;
    Deno.chmodSync(net.folder.root, 0o777);
    net.run("named", "-g", "-n1", "-c", net.folder.write("named.conf", config));
    for (const resolver of ["127.0.0.1", "127.0.0.2"]) {
      const records = await eventually(async () => {
        const records = await net.ask(resolver);
        return records.length === 2 && records;
      });
      assert.ok(records.every(([, ttl]) => ttl <= 2));
    }
    await announce({ address: B, port: 80, state: "left" });
    // What a deploy allows: the TTL and a second.
    await delay(3000);
    for (const resolver of ["127.0.0.1", "127.0.0.2"]) {
      assert.deepEqual((await net.ask(resolver)).map((words) => words[4]), [A]);
    }
  },
);

testNeeding(
  ISLAND,
  "glibc puts one member first every time, unless the pick is random",
  async () => {
    await using net = await island();
    await net.ip(
      "link add near up type veth peer name far",
      "link set far up",
      "address add 192.0.2.9/24 dev near",
    );
    const random = { group: 1000, max_answers: 1, pick: "random" };
    const mappings = { [WEB]: { group: 1000 }, "one.example.com": random };
    const announce = await net.listener("127.0.0.1", { mappings });
    await announce(...[8, 20, 40, 80, 160].map((n) => ({ address: `192.0.2.${n}` })));
    await eventually(async () => (await net.ask("127.0.0.1")).length === 5);
    const firsts = async (name) => {
      const text = await net.sh(`for i in $(seq 100); do getent ahostsv4 ${name} | head -1; done`);
      return new Set(text.match(/^\S+/gm)).size;
    };
    assert.deepEqual([await firsts(WEB), await firsts("one.example.com")], [1, 5]);
  },
);

testNeeding(
  [...ISLAND, "musl-gcc"],
  "musl resolves a group that does not fit in 512 bytes",
  async () => {
    await using net = await island();
    const source = net.folder.write(
      "lookup.c",
      `#include <netdb.h>
    #include <stdio.h>
    int main(int argc, char **argv) {
      struct addrinfo hints = { .ai_socktype = SOCK_STREAM }, *each;
      if (getaddrinfo(argv[1], 0, &hints, &each)) return 1;
      for (; each; each = each->ai_next) putchar('.');
    }`,
    );
    await output(["musl-gcc", "-static", "-o", net.folder.path("lookup"), source]);
    const announce = await net.listener("127.0.0.1");
    await announce(...Array.from({ length: 40 }, (_, n) => ({ address: nthAddress(n) })));
    await eventually(async () => (await net.ask("127.0.0.1")).length === 40);
    assert.ok((await net.sh(`${net.folder.path("lookup")} ${WEB}`)).length >= 29);
  },
);

testNeeding(
  [...ISLAND, "dnsmasq"],
  "dnsmasq asks a second listener while the first is closed",
  async () => {
    await using net = await island();
    await net.listener("127.0.0.53", { until_ready: "closed" }, { readiness_delay: "1h" });
    await (await net.listener("127.0.0.54"))({ address: A });
    net.run(...DNSMASQ, "--cache-size=0", "--server=127.0.0.53", "--server=127.0.0.54");
    await eventually(async () => (await net.ask("127.0.0.1")).length === 1);
    for (let i = 0; i < 10; i++) assert.equal((await net.ask("127.0.0.1"))[0][4], A);
  },
);

testNeeding(
  ["nginx"],
  "nginx asks a second listener after a closed port, and not after SERVFAIL",
  async () => {
    await using servers = startServers([A]);
    await using ready = await startDns();
    await ready.announce(A);
    const through = async (first) => {
      const port = freePort();
      await using _nginx = await startNginx(
        port,
        fromManual("dns", "nginx", {
          "listen 80": `listen 127.0.0.1:${port}`,
          ":8080": `:${servers.port}`,
          ":8253": `:${first.dnsPort} 127.0.0.1:${ready.dnsPort}`,
        }),
      );
      return await request(port);
    };
    const slow = { group: { readiness_delay: "1h" } };
    await using failing = await startDns({}, slow);
    await using closed = await startDns({ until_ready: "closed" }, slow);
    assert.deepEqual([await through(failing), await through(closed)], ["HTTP 502", A]);

    const connect = async () =>
      (await Deno.connect({ hostname: "127.0.0.1", port: closed.dnsPort })).close();
    await assert.rejects(connect, Deno.errors.ConnectionRefused);
    await closed.announce(A);
    await closed.reload({ group: { readiness_delay: "1ms" } });
    await eventually(connect);
    assert.equal(await through(closed), A);
  },
);

testNeeding(
  ["caddy"],
  "Caddy fails no request in a drain, and idle waits for its slow request",
  async () => {
    await using servers = startServers([A, B]);
    await using listener = await startDns({ zone: "example.com" });
    const [a, b] = [A, B].map((address) => ({ address, port: servers.port }));
    await listener.announce(a);
    const port = freePort();
    // With no second try to hide a failure, and a new connection, so a lookup, for each request.
    const changes = { "lb_try_duration 5s": "", "keepalive 2s": "keepalive off" };
    await using _caddy = await startCaddy(
      port,
      fromManual("dns", "caddy", {
        ":80 ": `:${port} `,
        ":8253": `:${listener.dnsPort}`,
        ...changes,
      }),
    );
    const slow = request(port, "/hold");
    await eventually(() => servers.held.length === 1);
    await using load = steadyRequests(port);
    await listener.announce(b);
    const says = () => receiptFor(listener, { ...a, state: "draining" });
    assert.match(await says(), /^DNS answers last/);
    await eventually(async () => await says() === "1 open connection");
    servers.letGo();
    await eventually(async () => await says() === "idle");
    assert.deepEqual([await slow, await load.end()], [A, [A, B]]);
  },
);
