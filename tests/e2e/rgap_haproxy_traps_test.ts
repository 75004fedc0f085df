// Where HAProxy treats a dynamic server unlike a static one.
import assert from "node:assert/strict";
import { parseIp } from "../../lib/net/ip.ts";
import { packIp } from "../../lib/net/packed_ip.ts";
import { serverId } from "../../plugins/outputs/haproxy/planner.ts";
import { A, B, balancer, left } from "../support/balancer.ts";
import { nthAddress } from "../support/datagrams.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { forAll } from "../support/random.ts";
import { startListener } from "../support/rgap.ts";
import { freePort } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const test = (name, fn) => testNeeding(["haproxy"], name, fn);

test("two balancers hash alike whatever the order of joins, and every server gets traffic", async () => {
  const backend = "balance uri\n  hash-type consistent";
  await using one = await balancer({ backend });
  await using two = await startHaproxy(`listen web\n  bind 127.0.0.1:${freePort()}\n  ${backend}`);
  await using first = await startListener({ outputs: one.outputs() });
  await using second = await startListener({ outputs: one.outputs({}, { socket: two.socket }) });
  for (const [listener, order] of [[first, [A, B]], [second, [B, A]]]) {
    for (const address of order) {
      await listener.announce(address);
      await listener.logged(`added ${one.path(address)}`);
    }
  }
  const ids = async (haproxy) =>
    (await haproxy.servers("web")).map(({ svname, sid }) => `${svname} ${sid}`).sort();
  assert.deepEqual(await ids(one.haproxy), await ids(two));
  const replies = await Promise.all(Array.from({ length: 40 }, (_, i) => one.get(`/${i}`)));
  assert.deepEqual(new Set(replies), new Set([A, B]));
});

test("members whose ids collide, with each other or a static server, all get a server", async () => {
  const idOf = (address) => serverId({ key: packIp(parseIp(address)) }, 80);
  const seen = new Map();
  let n = 0;
  while (!seen.has(idOf(nthAddress(n)))) seen.set(idOf(nthAddress(n)), nthAddress(n++));
  const members = [seen.get(idOf(nthAddress(n))), nthAddress(n), A];
  await using lb = await balancer({ backend: `server static 127.0.0.9:80 id ${idOf(A)}` });
  await using listener = await startListener({ outputs: lb.outputs({ port: 80 }) });
  await listener.announce(...members);
  await lb.has("127.0.0.9:80 1 UP", ...members.map((address) => `${address}:80 100 UP`));
  assert.doesNotMatch(listener.stderr, /error/);
});

test("what HAProxy refuses is logged in its own words, once", async () => {
  await using lb = await balancer({
    backend: "balance static-rr\nbackend ok\nbackend bare\nbackend src\n  balance source",
  });
  const mappings = ["web", "src", "nosuch", "ok"].map((backend) => ({
    group: 1000,
    backend,
    port: 80,
  }));
  await using listener = await startListener({
    outputs: lb.outputs({}, { mappings: [...mappings, { group: 1000, backend: "bare" }] }),
  });
  await listener.announce(A);
  await listener.logged(
    /backend web .*to `add server web\/\S+` HAProxy said "Backend must use a dynamic/,
  );
  await listener.logged(/backend src .*HAProxy said "Backend must use a dynamic/);
  await listener.logged(/backend nosuch .*HAProxy said "Can't find backend/);
  await listener.logged(/127\.0\.1\.1 announces no port, and backend bare/);
  await listener.logged("added ok/");
  await delay(500);
  assert.equal(await listener.metric('rgap_output_errors_total{kind="haproxy"}'), 3);
});

Deno.test("an id fits the 20 bits that consistent hashing uses, above those of static servers", () =>
  forAll(2000, (random) => {
    const id = serverId({ key: packIp(random.bytes(16)) }, random.int(1, 65535), random.int(0, 3));
    assert.ok(Number.isInteger(id) && id >= 4096 && id < 2 ** 20, String(id));
  }));

test("balance random gives every server traffic", async () => {
  await using lb = await balancer({ backend: "balance random" });
  await using listener = await startListener({ outputs: lb.outputs() });
  await listener.announce(A, B);
  await lb.has(`${A} 100 UP`, `${B} 100 UP`);
  const replies = new Set();
  for (let n = 0; n < 60; n++) replies.add(await lb.get());
  assert.deepEqual(replies, new Set([A, B]));
});

test("server_options reach a new server, and default-server does not", async () => {
  await using lb = await balancer({
    backend: "default-server maxqueue 3 maxconn 5\n  server static 127.0.0.9:1",
  });
  await using listener = await startListener({
    outputs: lb.outputs({ server_options: "maxconn 7" }),
  });
  await listener.announce(A);
  await eventually(async () => {
    const limits = (await lb.haproxy.servers("web")).map(({ qlimit, slim }) => [qlimit, slim]);
    assert.deepEqual(limits, [["3", "5"], ["", "7"]]);
  });
});

test("a delete that idle connections hold up is tried again, and is no error", async () => {
  await using lb = await balancer({ backend: "http-reuse always" });
  let said = "";
  // Between the listener and HAProxy, to show that the delete really was refused.
  using relay = Deno.listen({ hostname: "127.0.0.1", port: freePort() });
  (async () => {
    for await (const near of relay) {
      const far = await Deno.connect({ transport: "unix", path: lb.haproxy.socket });
      const overhear = new TransformStream({
        transform(chunk, next) {
          said += new TextDecoder().decode(chunk);
          next.enqueue(chunk);
        },
      });
      near.readable.pipeTo(far.writable, { preventClose: true }).catch(() => {});
      far.readable.pipeThrough(overhear).pipeTo(near.writable).catch(() => {});
    }
  })().catch(() => {});
  await using listener = await startListener({
    outputs: lb.outputs({ server_options: "pool-max-conn 10 pool-purge-delay 1h" }, {
      socket: `127.0.0.1:${relay.addr.port}`,
    }),
  });
  await listener.announce(A);
  await lb.has(`${A} 100 UP`);
  assert.equal(await lb.get(), A);
  await listener.announce(left(A));
  await listener.logged(`deleted ${lb.path(A)}`);
  await lb.has();
  assert.ok(said.includes("still has connections"));
  assert.doesNotMatch(listener.stderr, /error/);
});
