import assert from "node:assert/strict";
import { nthAddress } from "../support/datagrams.ts";
import { fakeHost } from "../support/host.ts";

const A = "127.0.0.1";

Deno.test("a leave fires when the member expires, not at a later sweep", () => {
  const { clock, events, hear } = fakeHost();
  clock.advance(130);
  hear(A);
  clock.advance(14_999);
  assert.deepEqual(events, [`joined ${A}`]);
  clock.advance(1);
  assert.deepEqual(events, [`joined ${A}`, `expired ${A}`]);
});

Deno.test("a group is ready after its delay, which a reload does not start again", () => {
  const { clock, events, group, groups, settings } = fakeHost({ readinessDelayMs: 5000 });
  clock.advance(4000);
  groups.configure([settings]);
  clock.advance(999);
  assert.equal(group.ready, false);
  clock.advance(1);
  groups.configure([{ ...settings, readinessDelayMs: 60_000 }]);
  assert.deepEqual([group.ready, events], [true, ["ready"]]);
});

Deno.test("an undefined group is empty and ready, and one defined later waits its delay", () => {
  const { clock, events, group, groups, hear, settings } = fakeHost();
  hear(A);
  groups.configure([]);
  assert.deepEqual([group.ready, group.members(), events.at(-1)], [true, [], `expired ${A}`]);
  clock.advance(60_000);
  groups.configure([{ ...settings, readinessDelayMs: 1000 }]);
  assert.equal(group.ready, false);
  clock.advance(1000);
  assert.equal(group.ready, true);
});

Deno.test("a step of the wall clock expires nobody, and keeps nobody", () => {
  for (const stepMs of [3_600_000, -3_600_000]) {
    const { clock, group, hear } = fakeHost();
    hear(A);
    clock.stepWall(stepMs);
    clock.advance(14_000);
    assert.equal(group.count("up"), 1);
    clock.advance(1000);
    assert.equal(group.count("up"), 0);
  }
});

Deno.test("after a pause, the living get time to be heard and only the dead expire", () => {
  const { clock, events, hear, log } = fakeHost();
  hear(A);
  hear("127.0.0.2");
  clock.pause(60_000);
  for (let i = 0; i < 3; i++) {
    clock.advance(4990);
    hear(A);
  }
  assert.equal(events.length, 2);
  clock.advance(100);
  assert.deepEqual(events.slice(2), ["expired 127.0.0.2"]);
  assert.match(log.lines[0], /did not run for 59.5 s/);
});

Deno.test("a fleet that is silent through a pause, or a shortened expire, is held", () => {
  const upsets = [
    ...[8000, 14_000, 60_000].map((ms) => ({ clock }) => clock.pause(ms)),
    ({ clock, groups, settings }) => {
      clock.advance(6000);
      groups.configure([{ ...settings, expireMs: 3000 }]);
    },
  ];
  for (const upset of upsets) {
    // The larger group takes several turns to go through.
    for (const size of [10, 2000]) {
      const host = fakeHost({ minUp: 50 });
      for (let n = 0; n < size; n++) host.hear(nthAddress(n));
      upset(host);
      host.clock.advance(60_000);
      assert.deepEqual([host.group.count("up"), host.group.status().held], [size, size]);
    }
  }
});

Deno.test("a listener that is always late still expires the dead", () => {
  const { clock, group, hear } = fakeHost();
  hear(A);
  for (let i = 0; i < 20; i++) {
    clock.pause(2000);
    clock.advance(0);
  }
  assert.equal(group.count("up"), 0);
});

Deno.test("a large group sorts by address and port, and expires whole", async () => {
  const { clock, group, hear } = fakeHost();
  for (let n = 0; n < 5000; n++) hear(nthAddress(n * 7919 % 5000));
  const addresses = (await group.sorted()).map(({ address }) => address);
  assert.deepEqual(addresses, Array.from({ length: 5000 }, (_, n) => nthAddress(n)));
  clock.advance(15_020);
  assert.deepEqual(await group.sorted(), []);
});
