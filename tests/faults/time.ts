// Pauses, and steps of the wall clock. libfaketime steps it for single processes.
import assert from "node:assert/strict";
import { delay } from "../support/wait.ts";
import { EXPIRE_MS, MEMBERS, startSite } from "./support/site.ts";
import { steppedClock } from "./support/stepped_clock.ts";

Deno.test("a listener paused past the expiry drops no traffic, and learns who stopped", async () => {
  await using site = await startSite();
  const [one, two] = site.balancers;
  await using _requests = one.steadyRequests();
  one.listener.signal("SIGSTOP");
  await site.backends[2].agent.stop("SIGKILL");
  await delay(3 * EXPIRE_MS);
  one.listener.signal("SIGCONT");
  await one.listener.logged("the listener did not run for");
  await site.allServe(MEMBERS.slice(0, 2));
  assert.deepEqual([one.leaves(), two.leaves()], [MEMBERS.slice(2), MEMBERS.slice(2)]);
});

Deno.test("a listener's clock is stepped", async (t) => {
  using clock = steppedClock();
  await using site = await startSite({ listener: (i) => i === 0 ? { rgap: clock.rgap } : {} });
  const [one, two] = site.balancers;
  await using _two = two.steadyRequests();

  await t.step("by less than clock_skew, or by an hour and back: nobody leaves", async () => {
    await using _one = one.steadyRequests();
    for (const [seconds, complaint] of [[3600, /clock 3600 s behind/], [-3600, /3600 s ahead/]]) {
      clock.set(seconds);
      await one.listener.logged(complaint);
      clock.set(Math.sign(seconds));
      await delay(1.5 * EXPIRE_MS);
    }
    assert.deepEqual(one.leaves(), []);
  });
  await t.step("by an hour for good: all leave, and return when it is put right", async () => {
    for (const seconds of [3600, -3600]) {
      clock.set(seconds);
      await one.serves([]);
      clock.set(0);
      await one.serves(MEMBERS);
    }
  });
  assert.deepEqual(two.leaves(), []);
});

Deno.test("every clock is stepped at once, by an hour or half a minute, and nobody leaves", async () => {
  using clock = steppedClock();
  const stepped = () => ({ rgap: clock.rgap });
  await using site = await startSite({ listener: stepped, agent: stepped });
  await using _requests = site.balancers[0].steadyRequests();
  for (const seconds of [3600, 0, 30, 0]) {
    clock.set(seconds);
    await delay(1.5 * EXPIRE_MS);
    assert.deepEqual(site.balancers.flatMap((each) => each.leaves()), [], `at +${seconds} s`);
  }
  await site.backends[0].agent.logged("the clock stepped back", 2);
});
