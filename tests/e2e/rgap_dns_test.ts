import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { nthAddress, sendUdp } from "../support/datagrams.ts";
import { dnsQuery, dnsReply } from "../support/dns.ts";
import { codeBlocks } from "../support/docs.ts";
import { SRV, WEB } from "../support/fake_dns.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { start } from "../support/process.ts";
import { startDns } from "../support/proxies.ts";
import { seeded } from "../support/random.ts";
import { dig, WAYS } from "../support/rgap.ts";
import { freePort } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const fleet = (count) => Array.from({ length: count }, (_, n) => nthAddress(n));

const resolvers = (port, extra = "") =>
  `resolvers rgap
  nameserver one 127.0.0.1:${port}
  ${extra}
listen web
  bind 127.0.0.1:${freePort()}`;
const resolved = async (haproxy) =>
  (await haproxy.servers("web")).filter(({ status }) => !status.startsWith("MAINT"));

for (const [way, argv] of Object.entries(WAYS)) {
  testNeeding(["dig"], `${way}: dig gets 1, 30 and 1,000 members over UDP and TCP`, async () => {
    await using listener = await startDns({}, { argv });
    for (const count of [1, 30, 1000]) {
      await listener.announce(...fleet(count));
      for (const flags of [[], ["+tcp"], ["+noedns"]]) {
        const { data, text } = await dig(listener.dnsPort, WEB.toUpperCase(), ...flags);
        assert.deepEqual(data, fleet(count).sort());
        assert.doesNotMatch(text, /warning: (?!recursion)|malformed/i);
        assert.match(
          text,
          flags[0] === "+tcp" || count > (flags[0] ? 29 : 30) ? /\(TCP\)/ : /\(UDP\)/,
        );
      }
    }
    const { flags, size } = await dig(listener.dnsPort, WEB, "+ignore");
    assert.ok(flags.includes("tc") && size <= 1232);
    assert.doesNotMatch(listener.stderr, /asked/);
  });

  testNeeding(["dig"], `${way}: junk over UDP and TCP never stops the server`, async () => {
    await using listener = await startDns({}, { argv });
    await listener.announce("127.0.0.1");
    const random = seeded(1);
    const junk = () =>
      random.chance()
        ? random.bytes(random.int(0, 600))
        : dnsQuery(WEB).map((byte) => random.chance(0.1) ? random.int(0, 255) : byte);
    for (let i = 0; i < 20; i++) {
      await sendUdp(listener.dnsPort, [...random.array(50, 50, junk), new Uint8Array(9000)]);
      using conn = await Deno.connect({ hostname: "127.0.0.1", port: listener.dnsPort });
      await conn.write(Uint8Array.from([random.int(0, 1), ...junk()]));
    }
    for (const flag of ["+notcp", "+tcp"]) {
      assert.deepEqual((await dig(listener.dnsPort, WEB, flag)).data, ["127.0.0.1"]);
    }
    assert.doesNotMatch(listener.stderr, /(error|warning): dns/);
  });
}

Deno.test("TCP queries may be pipelined or arrive a byte at a time; idle clients are dropped", async () => {
  await using listener = await startDns();
  await listener.announce("127.0.0.1");
  const connect = () => Deno.connect({ hostname: "127.0.0.1", port: listener.dnsPort });
  const idle = [];
  for (let i = 0; i < 600; i++) idle.push(await connect());
  assert.equal(await idle[0].read(new Uint8Array(1)), null);

  const conn = await connect();
  const framed = (id) => [0, dnsQuery(WEB).length, ...dnsQuery(WEB, "A", { id })];
  for (const byte of framed(0)) await conn.write(Uint8Array.of(byte));
  await conn.write(Uint8Array.from(Array.from({ length: 200 }, (_, i) => framed(i + 1)).flat()));
  // The stream ends only because the server's idle limit ends it.
  let rest = Buffer.from(await new Response(conn.readable).bytes());
  for (let id = 0; id <= 200; id++, rest = rest.subarray(2 + rest.readUInt16BE())) {
    const reply = dnsReply(rest.subarray(2, 2 + rest.readUInt16BE()));
    assert.deepEqual([reply.id, reply.data], [id, ["127.0.0.1"]]);
  }
  assert.equal(await idle.at(-1).read(new Uint8Array(1)), null);
  for (const each of idle) each.close();
});

testNeeding(
  ["haproxy"],
  "HAProxy's server-template finds 25 members with default resolver settings",
  async () => {
    await using listener = await startDns();
    await listener.announce(...fleet(25));
    await using haproxy = await startHaproxy(`${resolvers(listener.dnsPort)}
  server-template s 30 ${WEB}:80 resolvers rgap init-addr none`);
    const expected = fleet(25).map((address) => `${address}:80`).sort();
    await eventually(async () =>
      assert.deepEqual((await resolved(haproxy)).map(({ addr }) => addr).sort(), expected)
    );
  },
);

testNeeding(
  ["haproxy"],
  "past 512 bytes HAProxy keeps a stable set of those that fit, and the log names its setting",
  async () => {
    const mappings = {
      [WEB]: { group: 1000 },
      "few.example.com": { group: 1000, max_answers: 20 },
    };
    await using listener = await startDns({ mappings });
    await listener.announce(...fleet(40));
    await using haproxy = await startHaproxy(`${resolvers(listener.dnsPort)}
  server-template all 40 ${WEB}:80 resolvers rgap init-addr none
  server-template few 40 few.example.com:80 resolvers rgap init-addr none`);
    await listener.logged(/the 40 records of web.example.com .*accepted_payload_size/);
    const slots = async () => (await resolved(haproxy)).map(({ svname, addr }) => svname + addr);
    await eventually(async () => assert.equal((await slots()).length, 29 + 20));
    const before = await slots();
    const answered = () => listener.metric("rgap_dns_truncated_total");
    const soon = await answered() + 3;
    await eventually(async () => await answered() >= soon);
    assert.deepEqual(await slots(), before);

    await using roomy = await startHaproxy(
      `${resolvers(listener.dnsPort, "accepted_payload_size 8192")}
  server-template all 40 ${WEB}:80 resolvers rgap init-addr none`,
    );
    await eventually(async () => assert.equal((await resolved(roomy)).length, 40));
  },
);

testNeeding(
  ["haproxy"],
  "HAProxy takes ports and weights from SRV, with or without room for addresses",
  async () => {
    for (const count of [3, 9]) {
      await using listener = await startDns();
      const members = fleet(count).map((address, i) => ({
        address,
        port: 8000 + i,
        weight: [1, 50, 255][i % 3],
      }));
      await listener.announce(...members);
      await using haproxy = await startHaproxy(`${resolvers(listener.dnsPort)}
  server-template s 10 ${SRV} resolvers rgap init-addr none`);
      const expected = members.map(({ address, port, weight }) => `${address}:${port} ${weight}`)
        .sort();
      await eventually(async () =>
        assert.deepEqual(
          (await resolved(haproxy)).map(({ addr, weight }) => `${addr} ${weight}`).sort(),
          expected,
        )
      );
    }
  },
);

testNeeding(["haproxy"], "with the manual's ignore-weight, an agent's weight stays", async () => {
  await using listener = await startDns();
  using agent = Deno.listen({ hostname: "127.0.0.1", port: freePort() });
  (async () => {
    for await (const conn of agent) {
      new Response("30%\n").body.pipeTo(conn.writable).catch(() => {});
    }
  })();
  await listener.announce({ address: "127.0.0.1", port: agent.addr.port });
  const manual = codeBlocks("docs/reference/dns.md", "haproxy").find((text) =>
    text.includes("agent-check")
  )
    .replace("8253", listener.dnsPort).replace("web 100", "web 1")
    // At the default interval, each agent check can come just before a DNS answer undoes it.
    .replace("9777", `${agent.addr.port} agent-inter 430ms`);
  const weightsSeen = async (config) => {
    await using haproxy = await startHaproxy(
      `${config}\nfrontend f\n  bind 127.0.0.1:${freePort()}`,
    );
    const weight = async () => (await haproxy.servers("web"))[0].weight;
    await eventually(async () => await weight() === "30");
    const seen = new Set();
    for (let i = 0; i < 100; i++, await delay(40)) seen.add(await weight());
    return [...seen].sort();
  };
  assert.deepEqual(
    await Promise.all([manual, manual.replace("resolve-opts ignore-weight", "")].map(weightsSeen)),
    [["30"], ["100", "30"]],
  );
});

testNeeding(["unbound", "dig"], "unbound resolves through us as a stub zone", async () => {
  for (const zone of ["example.com", undefined]) {
    await using listener = await startDns({ zone });
    await listener.announce({ address: "127.0.0.1", port: 80 });
    const port = freePort();
    // The root is a stub too, so that unbound can ask nobody else.
    const config = listener.folder.write(
      "unbound.conf",
      `server:
  interface: 127.0.0.1@${port}
  outgoing-interface: 127.0.0.1
  do-ip6: no
  do-not-query-localhost: no
  qname-minimisation: yes
  qname-minimisation-strict: yes
  use-caps-for-id: yes
  module-config: iterator
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
stub-zone:
  name: example.com
  stub-addr: 127.0.0.1@${listener.dnsPort}
stub-zone:
  name: .
  stub-addr: 127.0.0.1@${listener.dnsPort}
`,
    );
    await using unbound = start(["unbound", "-d", "-c", config]);
    await unbound.logged("start of service");
    assert.deepEqual((await dig(port, WEB)).data, ["127.0.0.1"]);
    assert.deepEqual((await dig(port, SRV, "SRV")).data.map((data) => data.toLowerCase()), [
      `0 25600 80 127-0-0-1.${WEB}.`,
    ]);
    assert.deepEqual((await dig(port, `127-0-0-1.${WEB}`)).data, ["127.0.0.1"]);
    assert.equal((await dig(port, WEB, "AAAA")).status, "NOERROR");
    if (zone) assert.equal((await dig(port, "nosuch.example.com")).status, "NXDOMAIN");
  }
});
