import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { formatIp } from "../../lib/net/ip.ts";
import { packIp } from "../../lib/net/packed_ip.ts";
import { parseGroupId } from "../../lib/protocol/group_id.ts";
import { HostKey, MasterKey } from "../../lib/protocol/key.ts";
import { Sha256, sha256 } from "../../lib/protocol/sha256.ts";
import { datagram, hostKey } from "../support/datagrams.ts";
import { forAll } from "../support/random.ts";

Deno.test("a host's key is the HMAC of its group and address, and signs for nothing else", () =>
  forAll(100, async (random) => {
    const hex = random.bytes(32).toHex();
    const master = new MasterKey(hex);
    const group = new DataView(random.bytes(8).buffer).getBigUint64(0);
    const ip = random.bytes(16);
    const address = formatIp(ip);
    const psk = hostKey(hex, address, group);
    assert.equal(master.hostKeyHex(group, packIp(ip)), psk);
    const verdicts = async (fields) => {
      const bytes = datagram({ address, group, psk, port: 80, ...fields });
      const key = new HostKey(master, bytes);
      assert.equal(master.screen(bytes), key.screen(bytes));
      return [key.screen(bytes), await key.verify(bytes)];
    };
    assert.deepEqual(await verdicts({}), [true, true]);
    for (const other of [{ address: "127.0.0.1" }, { group: group ^ 1n }, { psk: hex }]) {
      assert.deepEqual(await verdicts(other), [false, false]);
    }
  }));

Deno.test("our SHA-256 is SHA-256 at every length", () => {
  for (let length = 0; length < 300; length++) {
    const bytes = Uint8Array.from({ length }, (_, i) => i * 7 + length);
    assert.equal(sha256(bytes).toHex(), createHash("sha256").update(bytes).digest("hex"));
  }
});

Deno.test("a message hashes the same however it is cut into parts", () =>
  forAll(200, (random) => {
    const [ours, theirs] = [new Sha256(), createHash("sha256")];
    for (const part of random.array(0, 8, () => random.bytes(random.int(0, 200)))) {
      ours.update(part), theirs.update(part);
    }
    assert.equal(ours.digest().toHex(), theirs.digest("hex"));
  }));

Deno.test("a group's name stands for the first 8 bytes of its SHA-256", async () => {
  assert.deepEqual(parseGroupId("web"), { id: 0x4b5e57f6eb2f42b9n, name: "web" });
  assert.deepEqual(parseGroupId("0x3e8"), { id: 1000n });
  await forAll(100, (random) => {
    const name = random.pick([..."az"]) + random.text([..."az09-"], 0, 62);
    const id = createHash("sha256").update(name).digest().readBigUInt64BE(0);
    assert.deepEqual(parseGroupId(name), { id, name });
  });
  for (const bad of ["", "Web", "web_1", "1web", "-a", "a".repeat(64), "a b"]) {
    assert.throws(() => parseGroupId(bad), /expected a whole number .*, or a name/);
  }
});
