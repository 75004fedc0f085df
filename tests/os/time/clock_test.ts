import { FakeTime } from "@std/testing/time";
import assert from "node:assert/strict";
import { systemClock } from "../../../lib/os/time/clock.ts";

Deno.test("a delay past setTimeout's 24.8 days comes on time, and can be cancelled late", () => {
  using time = new FakeTime();
  const DAY_MS = 86_400_000;
  const fired = [];
  systemClock.after(60 * DAY_MS, () => fired.push("kept"));
  const cancel = systemClock.after(60 * DAY_MS, () => fired.push("cancelled"));
  time.tick(60 * DAY_MS - 1);
  cancel();
  assert.deepEqual(fired, []);
  time.tick(1);
  assert.deepEqual(fired, ["kept"]);
});
