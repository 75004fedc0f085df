import assert from "node:assert/strict";
import { sortedByKey } from "../../../lib/os/time/slices.ts";
import { forAll } from "../../support/random.ts";

const keysOf = (items) => items.map(({ key }) => key);

Deno.test("a list of any length is sorted, and the list itself is left as it was", () =>
  forAll(100, async (random) => {
    const most = random.pick([3, 40, 3000]);
    const items = random.array(0, most, () => ({ key: random.text([..."abc\0\uffff"], 0, 6) }));
    const keys = keysOf(items);
    assert.deepEqual(keysOf(await sortedByKey(items)), keys.toSorted());
    assert.deepEqual(keysOf(items), keys);
  }));

Deno.test("other work has turns during a long sort", async () => {
  let turns = 0;
  let next = setImmediate(function count() {
    turns++, next = setImmediate(count);
  });
  await sortedByKey(Array.from({ length: 20_000 }, (_, i) => ({ key: String(i * 7919 % 20_011) })));
  clearImmediate(next);
  assert(turns > 50, `${turns} turns`);
});
