import assert from "node:assert/strict";
import { hashKey } from "../../../lib/membership/hash.ts";
import { Pool } from "../../../plugins/outputs/dns/pool.ts";
import { nthAddress } from "../../support/datagrams.ts";
import { dnsQuery, dnsReply } from "../../support/dns.ts";
import { fakeDns as server, SRV, WEB } from "../../support/fake_dns.ts";
import { forAll } from "../../support/random.ts";

Deno.test("an address is answered once, by family, and only while it is up", () => {
  const { ask, hear } = server();
  for (const port of [0, 80, 443]) hear("127.0.0.1", { port });
  hear("127.0.0.2", { state: "draining" });
  hear("127.0.0.3", { weight: 0 });
  hear("::1");
  assert.deepEqual([ask(WEB, "A").data, ask(WEB, "AAAA").data], [["127.0.0.1"], ["::1"]]);
  for (const port of [0, 80]) hear("127.0.0.1", { port, state: "left" });
  hear("127.0.0.2");
  assert.deepEqual(ask(WEB, "A").data, ["127.0.0.1", "127.0.0.2"]);
  hear("127.0.0.1", { port: 443, state: "draining" });
  assert.deepEqual(ask(WEB, "A").data, ["127.0.0.2"]);
});

Deno.test("the question is echoed byte for byte, and Z, AD and CD are cleared", () => {
  const { raw, hear } = server();
  hear("127.0.0.1");
  const query = dnsQuery("wEB.eXample.COM", "A", { id: 0xbeef, flags: 0x0170 });
  const reply = raw(query);
  assert.deepEqual(reply.subarray(12, query.length), query.subarray(12));
  const { id, flags, answers } = dnsReply(reply);
  assert.deepEqual([id, flags, answers[0].name], [0xbeef, "qr aa rd", "wEB.eXample.COM."]);
});

Deno.test("one TTL for an answer, the least life left; and the order varies", () => {
  const { ask, clock, hear } = server();
  hear("127.0.0.1", { version: 1 });
  clock.advance(4200);
  hear("127.0.0.2", { version: 1 });
  assert.deepEqual(ask(WEB, "A").answers.map(({ ttl }) => ttl), [10, 10]);
  assert.equal(new Set(Array.from({ length: 60 }, () => ask(WEB, "A").answers[0].data)).size, 2);
});

Deno.test("fallbacks, with TTL 0, stand in only when nobody is up", () => {
  const { ask, hear } = server({ mapping: { fallback_addresses: ["127.9.9.9", "::9"] } });
  assert.deepEqual(ask(WEB, "A").answers, [{
    name: `${WEB}.`,
    type: "A",
    ttl: 0,
    data: "127.9.9.9",
  }]);
  hear("127.0.0.1");
  assert.deepEqual([ask(WEB, "A").data, ask(WEB, "AAAA").data], [["127.0.0.1"], []]);
  hear("127.0.0.1", { state: "draining" });
  assert.deepEqual(ask(WEB, "AAAA").data, ["::9"]);
});

Deno.test("SERVFAIL until the group is ready, and for a name that is not mapped", () => {
  const { ask, clock, hear } = server({ group: { readinessDelayMs: 1000 } });
  hear("127.0.0.1");
  assert.equal(ask(WEB, "A").status, "SERVFAIL");
  clock.advance(1000);
  assert.equal(ask(WEB, "A").status, "NOERROR");
  for (const name of ["other.example.com", `a.${WEB}`, ".", ["web.example", "com"]]) {
    assert.equal(ask(name, "A").status, "SERVFAIL");
  }
});

Deno.test("other types and parent names get an empty NOERROR with an SOA", () => {
  const { ask, hear } = server();
  hear("127.0.0.1");
  for (
    const [name, type] of [[WEB, "MX"], [WEB, "AAAA"], [WEB, "SRV"], ["example.com", "A"], [
      "com",
      "NS",
    ]]
  ) {
    const { status, flags, answers, authority } = ask(name, type);
    assert.deepEqual([status, flags, answers], ["NOERROR", "qr aa rd", []]);
    assert.deepEqual(authority.map(({ name, type }) => [name, type]), [[`${name}.`, "SOA"]]);
  }
});

Deno.test("without AA, an empty answer has RA, or glibc would call it a failure", () => {
  const { ask, hear } = server({ spec: { non_authoritative: true } });
  hear("127.0.0.1");
  assert.deepEqual([ask(WEB, "A").flags, ask(WEB, "AAAA").flags], ["qr rd", "qr rd ra"]);
});

Deno.test("an answer is compressed when asked or needed, and truncated only when it must be", () => {
  const { ask, fill, log } = server();
  fill(2);
  assert.equal(ask(WEB, "A").size, 33 + 2 * 31);
  fill(29);
  assert.equal(ask(WEB, "A").size, 33 + 29 * 16);
  fill(30);
  for (let i = 0; i < 3; i++) {
    assert.deepEqual([ask(WEB, "A").flags, ask(WEB, "A").data.length], ["qr aa tc rd", 29]);
  }
  assert.equal(log.lines.length, 1);
  assert.match(log.lines[0], /30 records of web.example.com .* 512 bytes.*sent truncated/);
  assert.equal(ask(WEB, "A", { edns: 524 }).data.length, 30);
  assert.match(ask(WEB, "A", { edns: 523 }).flags, /tc/);
  fill(5000);
  assert.equal(ask(WEB, "A", { over: "tcp" }).data.length, 4093);

  const compressing = server({ spec: { compress: true } });
  compressing.fill(2);
  assert.equal(compressing.ask(WEB, "A").size, 33 + 2 * 16);
});

Deno.test("max_answers gives the same subset on every listener, whatever the order of joins", () => {
  const [one, two] = [0, 1].map(() => server({ mapping: { max_answers: 5 } }));
  one.fill(300);
  for (let n = 299; n >= 0; n--) {
    two.hear(nthAddress(n));
    two.ask(WEB, "A");
  }
  const before = one.ask(WEB, "A").data;
  assert.equal(before.length, 5);
  assert.deepEqual(two.ask(WEB, "A").data, before);
  one.hear(before[0], { state: "left" });
  assert.equal(one.ask(WEB, "A").data.filter((address) => before.includes(address)).length, 4);
});

Deno.test("a pool's stable subset equals the lowest ranks of a naive list", () =>
  forAll(20, (random) => {
    const pool = new Pool(({ key }) => key);
    const members = random.array(300, 300, (n) => ({ key: `m${n}`, port: 0, state: "left" }));
    for (let step = 0; step < 1500; step++) {
      const member = random.pick(members);
      member.state = random.chance(step < 900 ? 0.8 : 0.1) ? "up" : "left";
      pool.update(member);
      if (random.chance(0.9)) continue;
      // A draw moves the targets about, which must not disturb the pool.
      const drawn = pool.draw(5);
      assert.equal(new Set(drawn).size, Math.min(5, pool.targets.length));
      const count = random.int(1, 8);
      const up = members.filter(({ state }) => state === "up").map(({ key }) => key);
      assert.deepEqual(
        pool.stableSubset(count).map(({ key }) => key).sort(),
        up.sort((a, b) => hashKey(a) - hashKey(b)).slice(0, count).sort(),
      );
    }
  }));

Deno.test("SRV gives ports and weights, with targets that come along and resolve", () => {
  const { ask, hear } = server({ service: { port: 80, fallback_addresses: ["127.9.9.9"] } });
  assert.deepEqual(ask(SRV, "SRV").data, [`0 25600 80 127-9-9-9.${WEB}.`]);
  hear("127.0.0.1");
  hear("127.0.0.1", { port: 80, weight: 255 });
  hear("127.0.0.1", { port: 81, weight: 1 });
  hear("::1", { port: 82, weight: 50 });
  hear("127.0.0.4", { port: 83, state: "draining" });
  const v6 = `${"0".repeat(31)}1.${WEB}.`;
  const { data, additional } = ask(SRV, "SRV", { edns: 512 });
  assert.deepEqual(data, [
    `0 12800 82 ${v6}`,
    `0 256 81 127-0-0-1.${WEB}.`,
    `0 65280 80 127-0-0-1.${WEB}.`,
  ]);
  assert.equal(additional.pop().type, "OPT");
  assert.deepEqual(additional.map(({ name, data }) => `${name} ${data}`).sort(), [
    `${v6} ::1`,
    `127-0-0-1.${WEB}. 127.0.0.1`,
  ]);
  assert.deepEqual([ask(v6, "AAAA").data, ask(`127-0-0-1.${WEB}`, "A").data], [["::1"], [
    "127.0.0.1",
  ]]);
  assert.deepEqual([ask(v6, "A").status, ask(v6, "A").data], ["NOERROR", []]);
  assert.equal(ask(`127-0-0-5.${WEB}`, "A").status, "SERVFAIL");
});

Deno.test("a zone has an SOA and an NS, NXDOMAIN inside and REFUSED outside", () => {
  const { ask } = server({ spec: { zone: "Example.com." } });
  assert.equal(ask("example.com", "SOA").answers[0].type, "SOA");
  assert.deepEqual(ask("example.com", "NS").data, ["ns.example.com."]);
  const { status, flags, authority } = ask(["a.b", "example", "com"], "A");
  assert.deepEqual([status, flags, authority[0].name], ["NXDOMAIN", "qr aa rd", "example.com."]);
  assert.equal(ask(`_tcp.${WEB}`, "A").status, "NOERROR");
  for (const name of ["com", "anexample.com", ["a.example", "com"]]) {
    assert.equal(ask(name, "A").status, "REFUSED");
  }
});

Deno.test("odd queries get the code that the RFCs give them", () => {
  const { ask, raw } = server();
  const query = dnsQuery(WEB);
  assert.equal(ask(WEB, "A", { flags: 0x2800 }).status, "NOTIMP");
  assert.equal(ask(WEB, "A", { edns: 1232, version: 1 }).status, "BADVERS");
  assert.equal(ask(WEB, "A", { klass: 3 }).status, "REFUSED");
  assert.equal(ask(Array(4).fill("a".repeat(63))).status, "FORMERR");
  assert.equal(ask([...Array(3).fill("a".repeat(63)), "a".repeat(61)]).status, "SERVFAIL");
  assert.equal(raw(dnsQuery(WEB, "A", { flags: 0x8000 })), undefined);
  const withOpt = dnsQuery(WEB, "A", { edns: 512 });
  const twoOpts = Uint8Array.from([...withOpt.with(11, 2), ...withOpt.subarray(-11)]);
  for (const bytes of [query.with(5, 2), query.with(12, 0xc0), query.with(11, 1), twoOpts]) {
    assert.equal(dnsReply(raw(bytes)).status, "FORMERR");
  }
  for (let length = 0; length < withOpt.length; length++) {
    const reply = raw(withOpt.subarray(0, length));
    assert.equal(reply && dnsReply(reply).status, length < 12 ? undefined : "FORMERR");
  }
});

Deno.test("any query, whole or damaged, gets silence or a well-formed reply that fits", () =>
  forAll(40, (random) => {
    const { fill, hear, raw } = server({ spec: random.chance() ? { zone: "example.com" } : {} });
    fill(random.pick([0, 1, 9, 30, 700]), { port: 80 });
    hear("::1", { port: 81 });
    for (let round = 0; round < 150; round++) {
      const edns = random.pick([0, 100, 1232, random.int(512, 65535)]);
      const name = random.pick([WEB, SRV, SRV, `127-1-0-0.${WEB}`, "example.com"]);
      const query = dnsQuery(name, random.pick(["A", "AAAA", "SRV", "SOA", "NS", "ANY"]), { edns });
      const edits = random.pick([0, 1, 4]);
      for (let i = 0; i < edits; i++) query[random.int(0, query.length - 1)] = random.int(0, 255);
      const reply = raw(query);
      if (!reply) assert.ok(query[2] & 0x80);
      else {
        assert.equal(dnsReply(reply).id, query[0] << 8 | query[1]);
        if (edits === 0) assert.ok(reply.length <= Math.max(512, edns));
      }
    }
  }));

Deno.test("queries are logged only when asked, and as text", () => {
  const [quiet, loud] = [server(), server({ spec: { log_queries: true } })];
  for (const { ask } of [quiet, loud]) ask(["a\nb"], "A");
  assert.deepEqual([quiet.log.lines, loud.log.lines], [[], [
    "127.0.0.9 asked A a\\010b. over udp: SERVFAIL",
  ]]);
});
