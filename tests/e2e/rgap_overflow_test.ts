// More datagrams than a socket's buffer holds, sent while the listener is stopped.
import assert from "node:assert/strict";
import { datagram, sendUdp } from "../support/datagrams.ts";
import { MORE_THAN_A_BUFFER } from "../support/kernel.ts";
import { testNeeding } from "../support/needs.ts";
import { startListener, WAYS } from "../support/rgap.ts";
import { eventually } from "../support/wait.ts";

// Each datagram must be counted once: by the listener, or as the kernel's.
async function overflow(listener, times) {
  listener.signal("SIGSTOP");
  const stranger = datagram({ address: "127.0.0.9", group: 5 });
  await sendUdp(listener.port, Array(MORE_THAN_A_BUFFER).fill(stranger));
  listener.signal("SIGCONT");
  await eventually(async () =>
    assert.equal(
      await listener.dropped("kernel") + await listener.dropped("unknown_group"),
      times * MORE_THAN_A_BUFFER,
    )
  );
  assert.ok(await listener.dropped("kernel") > 0);
}

Deno.test("an overflow is counted and logged with no setting", async () => {
  await using listener = await startListener();
  assert.equal(await listener.dropped("kernel"), 0);
  await overflow(listener, 1);
  await listener.logged(/kernel dropped datagrams \(\d+ so far\) at 127\.0\.0\.1:\d+: .* KiB/);
});

Deno.test("sockets that cannot see an overflow do not report none", async () => {
  await using listener = await startListener({ argv: WAYS["Deno's sockets"] });
  assert.doesNotMatch(await listener.text("/metrics"), /reason="kernel"/);
});

for (const way of ["our own sockets", "Deno's sockets"]) {
  testNeeding(["ss"], `${way}: kernel_drops counts each drop once, across a reload`, async () => {
    await using listener = await startListener({ argv: WAYS[way], http: { kernel_drops: true } });
    await overflow(listener, 1);
    assert.match(await listener.reload({ outputs: [{ kind: "noop" }] }), /^reloaded/);
    await overflow(listener, 2);
  });
}
