// Where HAProxy treats a dynamic server unlike a static one.
import assert from "node:assert/strict";
import { parseYaml } from "../../lib/config/yaml.ts";
import { parseIp } from "../../lib/net/ip.ts";
import { packIp } from "../../lib/net/packed_ip.ts";
import { serverId } from "../../plugins/outputs/haproxy/identity.ts";
import { A, B, balancer, C, left } from "../support/balancer.ts";
import { nthAddress } from "../support/datagrams.ts";
import { codeBlocks } from "../support/docs.ts";
import { haproxyVersion, overhear, startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { output } from "../support/process.ts";
import { forAll } from "../support/random.ts";
import { startListener } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const test = (name, fn) => testNeeding(["haproxy"], name, fn);
const idOf = (address, port) => serverId({ key: packIp(parseIp(address)) }, port);

function collidingPair(port) {
  const seen = new Map();
  for (let n = 0;; n++) {
    const id = idOf(nthAddress(n), port);
    if (seen.has(id)) return [seen.get(id), nthAddress(n)];
    seen.set(id, nthAddress(n));
  }
}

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
  const members = [...collidingPair(80), A];
  await using lb = await balancer({ backend: `server static 127.0.0.9:80 id ${idOf(A, 80)}` });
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
    /backend web .*to `add server web\/\S+` HAProxy said ".*dynamic/,
  );
  await listener.logged(/backend src .*HAProxy said ".*dynamic/);
  await listener.logged(/backend nosuch .*HAProxy said ".*backend/);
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
  using relay = overhear(lb.haproxy.socket);
  await using listener = await startListener({
    outputs: lb.outputs({ server_options: "pool-max-conn 10 pool-purge-delay 1h" }, {
      socket: relay.address,
    }),
  });
  await listener.announce(A);
  await lb.has(`${A} 100 UP`);
  assert.equal(await lb.get(), A);
  await listener.announce(left(A));
  await listener.logged(`deleted ${lb.path(A)}`);
  await lb.has();
  // From 3.0, HAProxy closes them itself.
  if (await haproxyVersion() < 3) assert.ok(relay.said.includes("still has connections"));
  assert.doesNotMatch(listener.stderr, /error/);
});

test("a frontend with the backend's name hides nothing", async () => {
  // HAProxy refuses such a config from 3.3 on.
  const name = await haproxyVersion() < 3.3 ? "web" : "www";
  await using lb = await balancer({
    config: (front) =>
      `frontend ${name}\n  bind 127.0.0.1:${front}\n  default_backend web\nbackend web`,
  });
  await using listener = await startListener({ outputs: lb.outputs() });
  await listener.announce(A);
  await lb.has(`${A} 100 UP`);
  await listener.announce(B, left(A));
  await lb.has(`${B} 100 UP`);
  assert.doesNotMatch(listener.stderr, /error/);
});

test("60 backends share two connections, and HAProxy is never sent over 8 KiB at once", async () => {
  const names = Array.from({ length: 60 }, (_, i) => `b${i}`);
  await using lb = await balancer({ backend: names.map((name) => `\nbackend ${name}`).join("") });
  using relay = overhear(lb.haproxy.socket);
  const mappings = names.map((backend) => ({ group: 1000, backend, port: lb.port }));
  await using listener = await startListener({
    outputs: lb.outputs({}, { socket: relay.address, mappings, interval: "1h" }),
  });
  const serving = async () => (await lb.haproxy.ask("show stat")).split(",no check,").length - 1;
  await listener.announce(A, B);
  await eventually(async () => await serving() === 120);
  assert.ok(relay.mostClients <= 2, `${relay.mostClients} clients`);
  await lb.haproxy.reload();
  await eventually(async () => await serving() === 120);
  assert.ok(relay.mostUnanswered > 4096 && relay.mostUnanswered <= 8192, `${relay.mostUnanswered}`);
  assert.doesNotMatch(listener.stderr, /error/);
});

test("a new member gets no request until a check passes, and need not wait for `inter`", async () => {
  await using lb = await balancer({ backend: "option httpchk", hosts: [A, B, C] });
  const outputs = lb.outputs({ server_options: "check inter 1h" }, { interval: "1h" });
  await using listener = await startListener({ outputs });
  await listener.announce(A);
  await lb.has(`${A} 100 UP`);
  using requests = lb.steady();
  lb.sick.add(B);
  await listener.announce(B, C);
  await lb.keeps(`${A} 100 UP`, `${B} 100 DOWN`, `${C} 100 UP`);
  assert.deepEqual(await requests.stop(), [A, C]);
});

test("our servers get dynamic cookies and reuse connections, as static ones do", async () => {
  await using lb = await balancer({
    backend:
      "cookie S insert dynamic\n  dynamic-cookie-key k\n  http-reuse always\n  balance roundrobin",
  });
  await using listener = await startListener({ outputs: lb.outputs() });
  await listener.announce(A, B);
  await lb.has(`${A} 100 UP`, `${B} 100 UP`);
  const first = await lb.request();
  const [host, cookie] = [await first.text(), first.headers.get("set-cookie").split(";")[0]];
  const peers = new Set();
  for (let n = 0; n < 6; n++) {
    assert.equal(await lb.get("/", { cookie }), host);
    peers.add(await lb.get("/peer", { cookie }));
  }
  assert.ok(peers.size < 6, "every request had a connection of its own");
  await lb.haproxy.reload();
  await lb.has(`${A} 100 UP`, `${B} 100 UP`);
  for (let n = 0; n < 4; n++) assert.equal(await lb.get("/", { cookie }), host);
});

test("a member that is back from a drain ramps up, also after a reload, which starts no ramp", async () => {
  await using lb = await balancer();
  await using listener = await startListener({
    outputs: lb.outputs({ server_options: "slowstart 3s" }),
  });
  // `weight` is what HAProxy goes by just now.
  const weight = async () => Number((await lb.row(A)).weight);
  const rampsUp = async () => {
    await eventually(async () => await weight() > 0 && await weight() < 90);
    await eventually(async () => await weight() === 100);
  };
  const drainAndReturn = async () => {
    await listener.announce({ address: A, state: "draining" });
    await eventually(async () => await weight() === 0);
    await listener.announce(A);
    await rampsUp();
  };
  await listener.announce(A);
  await rampsUp();
  await drainAndReturn();
  await lb.haproxy.reload();
  await listener.logged("put back");
  assert.equal(await weight(), 100);
  await drainAndReturn();
});

test("from 3.0, balancers that met colliding ids in different orders hash alike", async () => {
  const port = freePort();
  const members = collidingPair(port);
  await using stack = new AsyncDisposableStack();
  for (const hostname of [...members, A]) {
    stack.use(Deno.serve({ hostname, port, onListen() {} }, () => new Response(hostname)));
  }
  const routes = [];
  for (const order of [members, members.toReversed()]) {
    await using lb = await balancer({ backend: "balance uri\n  hash-type consistent", hosts: [] });
    await using listener = await startListener({ outputs: lb.outputs({ port }) });
    for (const address of [A, ...order]) {
      await listener.announce(address);
      await listener.logged(`added web/rgap-${address}-`);
    }
    routes.push(await Promise.all(Array.from({ length: 60 }, (_, i) => lb.get(`/${i}`))));
    assert.equal(new Set(routes.at(-1)).size, 3);
  }
  if (await haproxyVersion() >= 3) assert.deepEqual(routes[0], routes[1]);
});

testNeeding(
  ["haproxy", "openssl"],
  "the manual's recipe for TLS works, and the log leads to it",
  async () => {
    using folder = scratchFolder();
    const [key, cert] = [folder.path("key.pem"), folder.path("cert.pem")];
    await output([
      ..."openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(" "),
      ...["-subj", "/CN=web.example.com", "-keyout", key, "-out", cert],
    ]);
    const port = freePort();
    await using _host = Deno.serve(
      {
        hostname: A,
        port,
        key: folder.read("key.pem"),
        cert: folder.read("cert.pem"),
        onListen() {},
      },
      () => new Response("secret"),
    );
    const recipe = (language) =>
      codeBlocks("docs/reference/haproxy.md", language).find((block) => block.includes("ca-file"))
        .replaceAll("/etc/haproxy/hosts-ca.pem", cert);
    const { server_options } = parseYaml(recipe("yaml"))[0].spec.mappings[0];
    await using lb = await balancer({ hosts: [] });
    await using listener = await startListener({ outputs: lb.outputs({ port }) });
    await listener.announce(A);
    await lb.has(`${A}:${port} 100 UP`);
    assert.equal(await lb.get(), "502");
    await listener.logged(
      /no valid answer: if the hosts speak TLS, put `ssl` .* in server_options/,
    );

    await listener.reload({ outputs: lb.outputs({ port, server_options }) });
    await listener.announce(B);
    await listener.logged(/ca-file.*name the same file on a `default-server` line/);
    const lines = recipe("haproxy").split("backend web")[1];
    Deno.writeTextFileSync(lb.haproxy.config, lines, { append: true });
    await lb.haproxy.reload();
    await eventually(async () => await lb.get() === "secret");
  },
);
