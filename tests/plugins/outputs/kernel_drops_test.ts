import assert from "node:assert/strict";
import { parseSocketDrops } from "../../../plugins/outputs/http/kernel_drops.ts";
import { forAll } from "../../support/random.ts";

Deno.test("only our own sockets' drops are read from ss", () =>
  forAll(100, (random) => {
    const sockets = random.array(0, 8, (i) => ({
      pid: random.pick([71, 711, 171]),
      inode: String(9000 + i),
      drops: random.int(0, 2 ** 32 - 1),
    }));
    const listing = sockets.map(({ pid, inode, drops }) =>
      `UNCONN 0 0 [fd00::d1]:8271 *:* users:(("rgap",pid=${pid},fd=12)) ino:${inode} sk:d2 <-> ` +
      `skmem:(r0,rb212992,t0,tb212992,f0,w0,o0,bl0,d${drops})\n`
    ).join("");
    const ours = sockets.filter(({ pid }) => pid === 71).map(({ inode, drops }) => [inode, drops]);
    assert.deepEqual(parseSocketDrops(listing, 71), new Map(ours));
  }));
