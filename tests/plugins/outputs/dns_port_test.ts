import assert from "node:assert/strict";
import { DnsPort } from "../../../plugins/outputs/dns/port.ts";
import { manualClock, memoryLog } from "../../support/fakes.ts";
import { freePort } from "../../support/scratch.ts";

Deno.test("a port is open only once it is bound", async () => {
  const bind_address = { host: "127.0.0.1", port: freePort() };
  const host = { clock: manualClock(), log: memoryLog() };
  const port = await DnsPort.claim({ bind_address, until_ready: "closed" }, host);
  {
    using _rival = Deno.listen({ hostname: "127.0.0.1", port: bind_address.port });
    const opening = port.open();
    const wasOpen = port.isOpen;
    await assert.rejects(opening);
    assert.deepEqual([wasOpen, port.isOpen], [false, false]);
  }
  await port.open();
  assert.ok(port.isOpen);
  await port.close();
  await Promise.all([port.open(), port.close()]);
  assert.ok(!port.isOpen);
});
