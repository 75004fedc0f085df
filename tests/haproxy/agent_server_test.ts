import assert from "node:assert/strict";
import { serveAgentChecks } from "../../lib/haproxy/agent_server.ts";
import { writeAll } from "../../lib/os/files/streams.ts";
import { manualClock, memoryLog } from "../support/fakes.ts";
import { eventually } from "../support/wait.ts";

function serve(reply) {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const clock = manualClock();
  const log = memoryLog();
  const served = serveAgentChecks(listener, { clock, log, reply });
  return {
    clock,
    log,
    async connect(text = "") {
      const conn = await Deno.connect({ hostname: "127.0.0.1", port: listener.addr.port });
      await send(conn, text);
      return conn;
    },
    async [Symbol.asyncDispose]() {
      listener.close();
      await served;
    },
  };
}

const send = (conn, text) => writeAll(conn, new TextEncoder().encode(text));
const readAll = (conn) => new Response(conn.readable).text();
const echo = async (request) => `[${(await request.readLines())[0]}]\r\n`;

Deno.test("a client that sends nothing gets the current reply and a close, with no wait", async () => {
  const replies = ["UP\n", "UP\n", "DOWN 5%\n"];
  const left = [...replies];
  await using server = serve(() => left.shift());
  for (const reply of replies) assert.equal(await readAll(await server.connect()), reply);
});

Deno.test("a large request does not cost the reply", async () => {
  await using server = serve(() => "UP\n");
  assert.equal(await readAll(await server.connect("x".repeat(8 << 20))), "UP\n");
  assert.deepEqual(server.log.lines, []);
});

Deno.test("input is discarded only for a bounded time", async () => {
  await using server = serve(() => "UP\n");
  using conn = await server.connect();
  await conn.read(new Uint8Array(16));
  server.clock.advance(1250);
  await eventually(() => assert.rejects(send(conn, "more")));
  assert.deepEqual(server.log.lines, []);
});

Deno.test("a slow reply outlives that time", async () => {
  const asked = Promise.withResolvers();
  const reply = Promise.withResolvers();
  await using server = serve(() => (asked.resolve(), reply.promise));
  const conn = await server.connect();
  await asked.promise;
  server.clock.advance(60_000);
  reply.resolve("up\r\n");
  assert.equal(await readAll(conn), "up\r\n");
});

Deno.test("a request ends at its first line end, at a half-close or at 1 KiB", async () => {
  await using server = serve(echo);
  for (const text of ["web\n", "web\r\n", "web\r", "web\nmail\n"]) {
    assert.equal(await readAll(await server.connect(text)), "[web]\r\n");
  }
  for (const text of ["web", ""]) {
    const conn = await server.connect(text);
    await conn.closeWrite();
    assert.equal(await readAll(conn), `[${text}]\r\n`);
  }
  assert.equal(await readAll(await server.connect("x".repeat(1e5))), `[${"x".repeat(1024)}]\r\n`);
});

Deno.test("a request may come in pieces", async () => {
  await using server = serve(echo);
  const conn = await server.connect("w");
  assert.equal(await readAll(await server.connect("other\n")), "[other]\r\n");
  await send(conn, "eb\n");
  assert.equal(await readAll(conn), "[web]\r\n");
});

Deno.test("a request with no line end is what has come after a wait", async () => {
  await using server = serve(echo);
  for (const text of ["web", ""]) {
    let reply;
    readAll(await server.connect(text)).then((text) => reply = text);
    await eventually(() => (server.clock.advance(100), reply !== undefined));
    assert.equal(reply, `[${text}]\r\n`);
  }
  assert.deepEqual(server.log.lines, []);
});

Deno.test("a reply that fails is logged, and says nothing to HAProxy", async () => {
  await using server = serve(() => Promise.reject(new Error("no score")));
  assert.equal(await readAll(await server.connect()), "");
  assert.deepEqual(server.log.lines, ["warning: a connection failed: no score"]);
});
