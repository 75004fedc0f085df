import assert from "node:assert/strict";
import { askAgent } from "../../lib/haproxy/agent_client.ts";
import { serveAgentChecks } from "../../lib/haproxy/agent_server.ts";
import { manualClock, memoryLog } from "../support/fakes.ts";

async function ask(reply, send) {
  const clock = manualClock();
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const served = serveAgentChecks(listener, { clock, log: memoryLog(), reply });
  const endpoint = { host: "127.0.0.1", port: listener.addr.port };
  try {
    return await askAgent({ endpoint, send, timeoutMs: 1, clock });
  } finally {
    listener.close();
    await served;
  }
}

Deno.test("an agent's first line is its reply, with any ending", async () => {
  for (const ending of ["\n", "\r\n", "\r", "\ndown\n"]) {
    assert.equal(await ask(() => `up\t5%${ending}`), "up\t5%");
  }
});

Deno.test("the question is sent first", async () => {
  assert.equal(
    await ask(async (request) => `#${(await request.readLines())[0]}\n`, "web\n"),
    "#web",
  );
});

Deno.test("a line that is unended or endless is no reply", async () => {
  await assert.rejects(ask(() => "up"), /closed the connection before a whole line/);
  await assert.rejects(ask(() => "x".repeat(50_000)), /longer than 4096 bytes/);
});
