import assert from "node:assert/strict";
import { withConnection } from "../../../lib/os/sockets/connect.ts";
import { listenTcp, serveTcp } from "../../../lib/os/sockets/tcp.ts";
import { manualClock, memoryLog } from "../../support/fakes.ts";
import { freePort } from "../../support/scratch.ts";
import { delay } from "../../support/wait.ts";

/** An echo server that renews a client's limit on "r", and holds it on "h". */
async function echoServer(host = "127.0.0.1", maxConnections = 2) {
  const port = freePort();
  const listener = await listenTcp({ host, port });
  const [clock, log] = [manualClock(), memoryLog()];
  async function handle({ conn, renew, hold }) {
    for (const byte = new Uint8Array(1); await conn.read(byte); await conn.write(byte)) {
      ({ r: renew, h: hold })[String.fromCharCode(byte[0])]?.();
    }
  }
  const served = serveTcp(listener, { maxConnections, timeoutMs: 1000, clock, log, handle });
  const conns = [];
  return {
    clock,
    port,
    /** Fails the accept after the next one, as when descriptors run out for a moment. */
    async failAnAccept() {
      listener.accept = () => (delete listener.accept, Promise.reject(new Error("EMFILE")));
      await this.client();
      assert.match(log.lines.pop(), /cannot accept a connection: EMFILE/);
      for (const ms of [5, 0]) clock.advance(ms), await delay(0);
    },
    /** Gives a function that sends a letter, and says whether it came back. */
    async client() {
      const conn = await Deno.connect({ hostname: host, port });
      conns.push(conn);
      const echoes = (letter = ".") =>
        conn.write(Uint8Array.of(letter.charCodeAt(0)))
          .then(() => conn.read(new Uint8Array(1))).then((count) => count === 1, () => false);
      assert(await echoes());
      return echoes;
    },
    async [Symbol.asyncDispose]() {
      listener.close();
      await served;
      for (const conn of conns) conn.close();
      assert.deepEqual(log.lines, []);
    },
  };
}

Deno.test("a connection ends at its time limit, unless it was renewed", async () => {
  await using server = await echoServer();
  const [renewed, idle] = [await server.client(), await server.client()];
  server.clock.advance(900);
  assert.deepEqual([await renewed("r"), await idle()], [true, true]);
  server.clock.advance(350);
  assert.deepEqual([await renewed(), await idle()], [true, false]);
  server.clock.advance(1000);
  assert.equal(await renewed(), false);
});

Deno.test("the client that was renewed longest ago makes room", async () => {
  await using server = await echoServer();
  const [first, second] = [await server.client(), await server.client()];
  await first("r");
  await server.client();
  assert.deepEqual([await first(), await second()], [true, false]);
});

Deno.test("a held client outlasts idle ones and the time limit until it is renewed", async () => {
  await using server = await echoServer();
  const held = await server.client();
  await held("h");
  for (let i = 0; i < 3; i++) await server.client();
  server.clock.advance(60_000);
  assert.equal(await held("r"), true);
  server.clock.advance(1250);
  assert.equal(await held(), false);
});

Deno.test("held clients count towards the limit, and the oldest makes room", async () => {
  await using server = await echoServer();
  const clients = [];
  for (let i = 0; i < 5; i++) {
    clients.push(await server.client());
    await clients[i]("h");
  }
  const alive = await Promise.all(clients.map((echoes) => echoes()));
  assert.deepEqual(alive, [false, false, false, true, true]);
});

Deno.test("after a failed accept a few clients still fit, and in a minute all do", async () => {
  await using server = await echoServer("127.0.0.1", 100);
  const connect = (length) => Array.fromAsync({ length }, () => server.client());
  const alive = async (clients) =>
    (await Promise.all(clients.map((it) => it("h")))).filter(Boolean);
  await server.failAnAccept();
  const few = await connect(12);
  assert.equal((await alive(few)).length, 12);
  server.clock.advance(61_000);
  assert.equal((await alive([...few, ...await connect(50)])).length, 62);
});

Deno.test("a port in use is named", async () => {
  await using server = await echoServer();
  await assert.rejects(listenTcp({ host: "127.0.0.1", port: server.port }), {
    name: "UserError",
    message: `cannot listen on TCP 127.0.0.1:${server.port}: address already in use`,
  });
});

Deno.test("withConnection gives up at its limit, or when told to", async () => {
  await using server = await echoServer();
  const [clock, stop] = [manualClock(), new AbortController()];
  const wait = (interrupt) =>
    withConnection(
      { host: "127.0.0.1", port: server.port },
      { timeoutMs: 50, clock, signal: stop.signal },
      (conn) => (interrupt(), conn.read(new Uint8Array(1))),
    );
  await assert.rejects(wait(() => clock.advance(50)), /timed out/);
  await assert.rejects(wait(() => stop.abort()), /stopped/);
});
