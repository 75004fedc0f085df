import assert from "node:assert/strict";
import { alarmsOf } from "../../lib/rgap/members/explain.ts";

const CALM = {
  up: 1,
  failing: 0,
  held: 0,
  failing_open: false,
  min_up_percent: 50,
  clock_offset_seconds: 0,
  clock_skew_seconds: 15,
};
const alarms = (changes) => alarmsOf({ ready: true, status: { ...CALM, ...changes } });

Deno.test("alarms come worst first, and otherwise keep their order", () => {
  assert.deepEqual(alarms({}), []);
  assert.deepEqual(
    alarms({ held: 2, clock_offset_seconds: 9, up: 0, failing: 1 }).map(({ title }) => title),
    ["The guard has tripped", "Nobody is served", "A clock is wrong"],
  );
});

Deno.test("an alarm's count has its thousands grouped", () => {
  for (const held of [1, 12, 999, 1000, 45_000, 100_000, 1_234_567]) {
    assert.equal(alarms({ held })[0].text.split(" ")[0], held.toLocaleString("en"));
  }
});
