import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { deflateSync, gzipSync } from "node:zlib";
import { readResponse } from "../../lib/http/response.ts";
import { forAll } from "../support/random.ts";

/** Reads a reply, given a character for a byte, that arrives in pieces of the given sizes. */
function read(reply, limitBytes = 100, size = () => Infinity) {
  let rest = Buffer.from(reply, "latin1");
  return readResponse(() => {
    const piece = rest.subarray(0, size());
    rest = rest.subarray(piece.length);
    return Promise.resolve(piece.length > 0 ? piece : undefined);
  }, limitBytes);
}

const OK = "HTTP/1.1 200 OK\r\n";
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;
const packed = (coding, bytes) => `${OK}Content-Encoding: ${coding}\n\n${bytes.toString("latin1")}`;

// Litmus Paper takes each of these for a 200 with the body "ok".
const ROUGH = [
  "HTTP/1.1 200 OK\nContent-Type: text/plain\n\nok",
  "http/2.0 \t 200   fine \n\nok",
  "HTTP/1.1 200\r\r\nA: b\r\r\n\r\r\nok",
  `HTTP/1.1 100 Continue\n\nHTTP/1.1 103 Hints\nA: b\n\n${OK}\nok`,
  `${OK} A: b\r\nA b : c\r\n\td\r\n: \x01\0\xff\r\n  \r\nok`,
  `${OK}Content-Length: 9\r\n\r\nok`,
  `${OK}Content-Length: +2 bytes\r\nContent-Length: 3\r\n\r\nok\nmore`,
  `${OK}Content-Range: bytes 0-1/9\r\n\r\nok, and more`,
  `${OK}Transfer-Encoding: identity\r\n\r\nok`,
  `${OK}Content-Length: 1\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n`,
  `${CHUNKED} 1 ;x\no\n\n1\r\nk\r\n0\r\nT: 1\r\n\r\n`,
  packed("X-GZIP", gzipSync("ok")),
  packed("deflate", deflateSync("ok")),
];

Deno.test("every rough reply that the original takes is read, however it is cut up", () =>
  forAll(300, async (random) => {
    const reply = random.pick(ROUGH);
    const most = random.pick([1, 7, 1500]);
    const { status, body } = await read(reply, 100, () => random.int(1, most));
    assert.deepEqual([status, body], [200, "ok"], reply);
  }));

Deno.test("headers may be folded, repeated, long, or ended by the close", async () => {
  const long = "x".repeat(200_000);
  const { headers } = await read(`${OK}X-Health:\n 5\n\t0\nA: 1\na: 2\nB: ${long}\nconstructor: c`);
  assert.deepEqual({ ...headers }, { "x-health": "5 0", a: "1, 2", b: long, constructor: "c" });
  assert.equal((await read("HTTP/1.0 503 Busy\n")).status, 503);
});

Deno.test("a body stops at the limit, in any framing", async () => {
  const body = "a".repeat(5000);
  for (
    const reply of [`${OK}\n${body}`, `${CHUNKED}1388\n${body}`, packed("gzip", gzipSync(body))]
  ) {
    assert.equal((await read(reply)).body, body.slice(0, 100));
  }
});

Deno.test("what the original refuses is refused, with the cause", async () => {
  for (
    const [reply, cause] of [
      ["", /without a reply/],
      ["HTTP/1.1 100 Continue\n\n", /without a reply/],
      ["SSH-2.0\r\n", /does not start as/],
      ["-e HTTP/1.1 200 OK\n\nok", /does not start as/],
      ["HTTP/1.1 2000 OK\n\nok", /does not start as/],
      [`${OK}ok\n`, /no colon/],
      [`${CHUNKED}2\r\nok\r\n`, /before its last chunk/],
      [`${CHUNKED}?\r\n`, /no size/],
      [packed("gzip", Buffer.from("plain text")), /not compressed/],
      [OK + "A".repeat(2 << 20), /over 1 MiB/],
    ]
  ) await assert.rejects(read(reply), cause);
});

Deno.test("a damaged reply reads the same in any pieces", () =>
  forAll(500, async (random) => {
    const whole = random.pick(ROUGH);
    const at = random.int(0, whole.length);
    const reply = whole.slice(0, at) + random.text("\r\n :0f\xff", 0, 3) + whole.slice(at + 1);
    const outcome = (size) => read(reply, 100, size).catch((error) => `${error}`);
    const result = await outcome();
    if (typeof result === "string") assert.match(result, /^Error: (the reply|it closed)/);
    assert.deepEqual(await outcome(() => random.int(1, 5)), result);
  }));
