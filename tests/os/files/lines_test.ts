import assert from "node:assert/strict";
import { LineSplitter } from "../../../lib/os/files/lines.ts";
import { forAll } from "../../support/random.ts";

Deno.test("lines are the same however the bytes are cut", () =>
  forAll(200, (random) => {
    const lines = random.array(1, 8, () => random.text([..."ab é€😀"], 1, 12));
    const text = lines.map((line) => line + random.pick(["\n", "\r\n"])).join("");
    const bytes = new TextEncoder().encode(random.chance() ? text : text.replace(/\r?\n$/, ""));
    const heard = [];
    const splitter = new LineSplitter((line) => heard.push(line));
    for (let at = 0; at < bytes.length;) splitter.push(bytes.subarray(at, at += random.int(1, 9)));
    splitter.end();
    assert.deepEqual(heard, lines);
  }));

Deno.test("a line with no end is not held for ever", () => {
  const heard = [];
  const splitter = new LineSplitter((line) => heard.push(line.length));
  for (let n = 0; n < 6; n++) splitter.push(new Uint8Array(3000).fill(120));
  assert.deepEqual(heard, [9000, 9000]);
});
