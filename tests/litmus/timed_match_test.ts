import assert from "node:assert/strict";
import { timedMatch } from "../../lib/litmus/ruby/timed_match.ts";
import { delay } from "../support/wait.ts";

function spin(ms) {
  for (const endMs = performance.now() + ms; performance.now() < endMs;);
}

const slowRegex = (ms) => ({ test: () => (spin(ms), true) });

Deno.test("a match that ends just at its limit cuts off nothing else", async () => {
  const [limitMs, trials] = [3, 300];
  let finished = 0;
  for (let i = 0; i < trials; i++) {
    Promise.resolve().then(async () => {
      timedMatch(slowRegex(limitMs - 0.1 + 0.4 * i / trials), "", limitMs);
      spin(0.2);
      await null;
      finished++;
    });
    // Only the trial is queued at this point, so a stray cut-off cannot end the test itself.
    await delay(0);
  }
  assert.equal(finished, trials);
});

Deno.test("a slow match within the limit keeps its answer, and one past it has none", () => {
  assert.equal(timedMatch(slowRegex(760), "", 1500), true);
  assert.equal(timedMatch(slowRegex(60_000), "", 10), undefined);
  assert.equal(timedMatch(/a/, "b", 60_000), false);
});
