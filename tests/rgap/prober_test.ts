import assert from "node:assert/strict";
import { Prober } from "../../lib/rgap/listener/groups/prober.ts";
import { nthAddress } from "../support/datagrams.ts";
import { fakeHost } from "../support/host.ts";

const { signal } = new AbortController();

// `count` members that have all fallen silent, but for the first `heard`.
function held(count, accepts, { heard = 0, port = 80 } = {}) {
  const { hear, clock, group, log } = fakeHost({ minUp: 50 });
  for (let n = 0; n < count; n++) hear(nthAddress(n), { port });
  clock.advance(14_000);
  for (let n = 0; n < heard; n++) hear(nthAddress(n), { port });
  clock.advance(1100);
  const dials = { open: 0, most: 0, all: 0 };
  const dial = async ({ address }) => {
    dials.all++;
    dials.most = Math.max(dials.most, ++dials.open);
    await undefined;
    dials.open--;
    return accepts(Number(address.split(".")[3]));
  };
  const prober = new Prober(group, dial, clock, log);
  const rounds = async (times) => {
    for (let i = 0; i < times; i++) await prober.round(signal);
    return group.count("up");
  };
  return { rounds, dials };
}

Deno.test("a held member that keeps refusing expires, if a held or a heard member accepts", async () => {
  for (const heard of [0, 3]) {
    const { rounds } = held(10, (n) => n < 3, { heard });
    assert.deepEqual([await rounds(3), await rounds(1), await rounds(20)], [10, 3, 3]);
  }
});

Deno.test("nobody expires when nobody accepts, when we cannot tell, or with no port", async () => {
  assert.equal(await held(10, () => false, { heard: 3 }).rounds(20), 10);
  assert.equal(await held(10, (n) => n < 3 || undefined).rounds(20), 10);
  const portless = held(10, (n) => n < 3, { port: 0 });
  assert.deepEqual([await portless.rounds(20), portless.dials.all], [10, 0]);
});

Deno.test("a service that only restarts stays", async () => {
  let refusals = 0;
  assert.equal(await held(4, (n) => n > 0 || ++refusals % 4 === 0).rounds(40), 4);
  assert.ok(refusals > 8);
});

Deno.test("a large group is dialled a few at a time", async () => {
  const { rounds, dials } = held(250, (n) => n >= 240);
  assert.deepEqual([await rounds(8), dials.most], [10, 64]);
});
