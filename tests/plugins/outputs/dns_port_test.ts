import assert from "node:assert/strict";
import { DnsPort } from "../../../plugins/outputs/dns/port.ts";
import { manualClock, memoryLog } from "../../support/fakes.ts";
import { freePort, isPortFree } from "../../support/scratch.ts";
import { eventually } from "../../support/wait.ts";

Deno.test("a port is open only once it is bound", async () => {
  const bind_address = { host: "127.0.0.1", port: freePort() };
  const host = { clock: manualClock(), log: memoryLog() };
  // Test files share a process, and a child that another one forks holds a copy of our sockets
  // until it execs. So a port can stay bound for a moment after we close it.
  const released = () => eventually(() => isPortFree(bind_address.port));
  const port = await DnsPort.claim({ bind_address, until_ready: "closed" }, host);
  await released();
  {
    using _rival = Deno.listen({ hostname: "127.0.0.1", port: bind_address.port });
    const opening = port.open();
    const wasOpen = port.isOpen;
    await assert.rejects(opening);
    assert.deepEqual([wasOpen, port.isOpen], [false, false]);
  }
  await released();
  await port.open();
  assert.ok(port.isOpen);
  await port.close();
  await released();
  await Promise.all([port.open(), port.close()]);
  assert.ok(!port.isOpen);
});
