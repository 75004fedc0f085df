import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { decode } from "../../lib/protocol/announcement.ts";
import { Key } from "../../lib/protocol/key.ts";
import { decodeReceipt, encodeReceipt } from "../../lib/protocol/receipt.ts";
import { datagram, OTHER_PSK, PSK } from "../support/datagrams.ts";
import { KEY } from "../support/host.ts";
import { forAll } from "../support/random.ts";

const address = "127.0.0.1";

function randomReceipt(random) {
  const health = random.pick([undefined, "up", "down", "drain", "maint", "absent"]);
  return {
    answersUs: random.int(0, 2 ** 52),
    listenerId: random.int(0, 2 ** 32 - 1),
    verdict: random.pick(["accepted", "clock", "superseded", "denied", "full"]),
    aheadMs: random.int(-1e9, 1e9),
    stage: random.pick(["pending", "serving", "idle"]),
    turn: random.pick(["none", "waiting", "granted", "give back"]),
    server: health && { health, weight: random.int(0, 256), sessions: random.int(0, 1e6) },
    name: random.text([..."lb1.-"], 0, 30),
    detail: random.text([..."a é☕"], 0, 60),
  };
}

Deno.test("any receipt round-trips, with its text cut to the length of its datagram", () =>
  forAll(300, async (random) => {
    const receipt = randomReceipt(random);
    const asked = datagram({ address, receiptPadding: random.pick([0, 255, random.int(0, 255)]) });
    const bytes = encodeReceipt(receipt, asked, KEY).slice();
    const read = decodeReceipt(bytes);
    assert.ok(bytes.length <= asked.length && await KEY.verifyReceipt(bytes, asked));
    assert.deepEqual({ ...read, name: "", detail: "" }, { ...receipt, name: "", detail: "" });
    assert.ok(receipt.name.startsWith(read.name) && receipt.detail.startsWith(read.detail));
    if (asked.length > 320) assert.deepEqual(read, receipt);
    const expected = createHmac("sha256", Uint8Array.fromHex(PSK)).update("RGAP receipt")
      .update(asked.subarray(-32)).update(bytes.subarray(0, -32)).digest("hex");
    assert.equal(bytes.subarray(-32).toHex(), expected);
  }));

Deno.test("a receipt is good only unaltered, under its key, and for its own datagram", () =>
  forAll(100, async (random) => {
    const [asked, later] = [0, 1].map(() => datagram({ address, receiptPadding: 40 }));
    const bytes = encodeReceipt(randomReceipt(random), asked, KEY).slice();
    const at = random.int(0, bytes.length - 1);
    assert.equal(await KEY.verifyReceipt(bytes.with(at, bytes[at] ^ 1), asked), false);
    assert.equal(await KEY.verifyReceipt(bytes, later), false);
    assert.equal(await new Key(OTHER_PSK).verifyReceipt(bytes, asked), false);
    // Neither kind passes for the other.
    assert.deepEqual([await KEY.verifyReceipt(asked, asked), decodeReceipt(asked)], [
      false,
      undefined,
    ]);
    assert.deepEqual([KEY.screen(bytes), typeof decode(bytes)], [false, "string"]);
  }));

Deno.test("damaged bytes are read as a receipt with safe text, or not at all", () =>
  forAll(500, (random) => {
    const good = encodeReceipt(
      randomReceipt(random),
      datagram({ address, receiptPadding: 99 }),
      KEY,
    );
    const bytes = good.slice(0, random.pick([good.length, random.int(0, good.length)]));
    for (let i = 0; i < 3; i++) bytes[random.int(0, bytes.length - 1)] = random.int(0, 255);
    const { name = "", detail = "" } = decodeReceipt(bytes) ?? {};
    assert.doesNotMatch(name + detail, /\p{Cc}/u);
  }));
