import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { Key } from "../../lib/protocol/key.ts";
import { decodeReceipt } from "../../lib/protocol/receipt.ts";
import { datagram, hostKey, OTHER_PSK, PSK } from "../support/datagrams.ts";
import { startListener, WAYS } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

async function exchange(bytes, port, host = "127.0.0.1") {
  const socket = createSocket(host.includes(":") ? "udp6" : "udp4");
  let reply;
  socket.on("message", (message) => reply = new Uint8Array(message));
  socket.send(bytes, port, host);
  return await eventually(() => reply ?? false).finally(() => socket.close());
}

for (const [way, argv] of Object.entries(WAYS)) {
  Deno.test(`receipts reach senders of both families, on ${way}`, async () => {
    const port = freePort();
    await using listener = await startListener({ argv, port, listen: [`:${port}`] });
    // A join is answered after Web Crypto's verdict, and a refresh at once.
    for (const host of ["127.0.0.1", "::1", "127.0.0.1"]) {
      const bytes = datagram({ address: host, receiptPadding: 255, reason: "x".repeat(183) });
      const reply = await exchange(bytes, port, host);
      assert.ok(bytes.length === 512 && await new Key(PSK).verifyReceipt(reply, bytes));
      const { verdict, stage, name } = decodeReceipt(reply);
      assert.deepEqual([verdict, stage, name], [
        "accepted",
        "serving",
        Deno.hostname().split(".")[0],
      ]);
    }
    const warning = /only the system's default receive buffer .*--allow-ffi/;
    assert.equal(warning.test(listener.stderr), way !== "our own sockets");
  });
}

Deno.test("a receipt is signed with its own host's key, and no other's", async () => {
  using folder = scratchFolder();
  const group = { master_key_file: folder.write("master", OTHER_PSK) };
  await using listener = await startListener({ group });
  const psk = hostKey(OTHER_PSK, "127.0.3.1");
  const bytes = datagram({ address: "127.0.3.1", psk, receiptPadding: 0 });
  const reply = await exchange(bytes, listener.port);
  const keys = [psk, hostKey(OTHER_PSK, "127.0.3.2"), OTHER_PSK, PSK].map((hex) => new Key(hex));
  const verdicts = await Promise.all(keys.map((key) => key.verifyReceipt(reply, bytes)));
  assert.deepEqual(verdicts, [true, false, false, false]);
});

Deno.test("two listeners on a host have different ids, which a restart does not change", async () => {
  const idOf = async ({ port }) =>
    decodeReceipt(await exchange(datagram({ address: "::1", receiptPadding: 0 }), port)).listenerId;
  await using one = await startListener();
  await using two = await startListener();
  const before = await idOf(one);
  assert.notEqual(await idOf(two), before);
  await one.restart();
  assert.equal(await idOf(one), before);
});
