import assert from "node:assert/strict";
import { nthAddress } from "../support/datagrams.ts";
import { fakeHost, HOST_KEY } from "../support/host.ts";

const [A, B, C, D] = [0, 1, 2, 3].map(nthAddress);

// A guarded group whose `talkers` announce every 5 s, each at its own moment.
function fleet(addresses, settings = {}, key) {
  const host = fakeHost({ minUp: 50, ...settings });
  const talkers = new Map(addresses.map((address) => [address, {}]));
  const self = {
    ...host,
    talkers,
    say: (address, fields) => (talkers.set(address, fields), host.hear(address, fields, key)),
    run(seconds) {
      for (let i = 0; i < seconds; i++) {
        host.clock.advance(1000);
        for (const [address, fields] of talkers) {
          const phase = Number(address.split(".")[3]) + host.clock.monotonicMs() / 1000;
          if (phase % 5 === 0) host.hear(address, fields, key);
        }
      }
    },
    served: () =>
      host.group.members().filter(({ state }) => state === "up")
        .map(({ address, guarded }) => guarded ? `${address} ${guarded}` : address).sort(),
  };
  self.run(20);
  host.events.length = 0;
  return self;
}

const held = (...addresses) => addresses.map((address) => `${address} held`);

Deno.test("when all fall silent they are held, with no event, until they are heard", () => {
  const { talkers, run, served, events, log, group } = fleet([A, B, C]);
  talkers.clear();
  run(600);
  assert.deepEqual([served(), group.status().held], [held(A, B, C), 3]);
  for (const address of [A, B, C]) talkers.set(address, {});
  run(60);
  assert.deepEqual([served(), events], [[A, B, C], []]);
  assert.deepEqual(log.lines.map((line) => line.split(": in group 1000")[0]), [
    "warning: guard tripped",
    "guard ended",
  ]);
});

Deno.test("a held member's deadline stays near, since DNS makes its TTL from it", () => {
  const { talkers, run, group, clock } = fleet([A]);
  talkers.clear();
  for (let i = 0; i < 60; i++, run(1)) {
    const leftMs = group.members()[0].deadlineMs - clock.monotonicMs();
    assert.ok(leftMs > 0 && leftMs <= 15_000, `${leftMs}`);
  }
});

Deno.test("one crash expires on time, and that member never comes back by the guard", () => {
  const { talkers, run, served, hear, events } = fleet([A, B, C]);
  hear(A);
  talkers.delete(A);
  run(14);
  assert.deepEqual(events, []);
  run(1);
  assert.deepEqual(events, [`expired ${A}`]);
  talkers.clear();
  run(60);
  assert.deepEqual(served(), held(B, C));
});

Deno.test("a hold ends after hold_for", () => {
  const { talkers, run, served } = fleet([A, B], { holdForMs: 60_000 });
  talkers.clear();
  run(69);
  assert.deepEqual(served(), held(A, B));
  run(6);
  assert.deepEqual(served(), []);
});

Deno.test("a hold ends once enough have been heard for one expire", () => {
  const { talkers, run, served, say } = fleet([A, B, C]);
  talkers.clear();
  run(60);
  say(A, {});
  run(60);
  assert.deepEqual(served(), [A, ...held(B, C)]);
  say(B, {});
  run(14);
  assert.deepEqual(served(), [A, B, ...held(C)]);
  run(1);
  assert.deepEqual(served(), [A, B]);
});

Deno.test("a drain and a leave stand while it is tripped, either way", () => {
  for (const trip of ["silence", "failing"]) {
    const { talkers, run, served, hear, say } = fleet([A, B, C, D]);
    if (trip === "silence") talkers.clear();
    else for (const address of [A, B, C, D]) say(address, { state: "failing" });
    run(60);
    for (const address of [A, B]) talkers.delete(address);
    hear(A, { state: "draining" });
    hear(B, { state: "left" });
    for (let i = 0; i < 60; i++, run(1)) {
      assert.deepEqual(served().map((line) => line.split(" ")[0]), [C, D]);
    }
  }
});

Deno.test("failing members are served only while too few are up, at their last good weight", () => {
  const { say, served, events, group, run, log } = fleet([A, B, C]);
  say(A, { state: "failing", weight: 70 });
  assert.deepEqual([served(), events.splice(0)], [[B, C], [`left ${A}`]]);
  say(B, { state: "failing" });
  assert.deepEqual(events.splice(0), [`joined ${A}`, `changed ${B}`]);
  say(D, { state: "failing", weight: 0 });
  say(C, { state: "failing" });
  run(3600);
  assert.deepEqual(served(), [A, B, C].map((address) => `${address} failing`));
  assert.equal(group.members().find(({ address }) => address === A).weight, 70);
  say(C, {});
  say(D, {});
  assert.deepEqual([served(), group.status().isFailingOpen], [[C, D], false]);
  assert.match(
    log.lines.join("\n"),
    /tripped: in group 1000, 1 of 3 members are up.*\nguard ended/,
  );
});

Deno.test("those that take over are served before the last healthy one goes", () => {
  const { say, events } = fleet([A, B]);
  say(A, { state: "failing" });
  say(B, { state: "left" });
  assert.deepEqual(events, [`left ${A}`, `joined ${A}`, `left ${B}`]);
});

Deno.test("hosts that were never healthy do not let the last good one expire", () => {
  const { say, talkers, run, served } = fleet([A]);
  for (const address of [B, C]) say(address, { state: "failing", weight: 0 });
  talkers.delete(A);
  run(60);
  assert.deepEqual(served(), held(A));
});

Deno.test("without min_up nobody is held or excused, and a reload can change that", () => {
  const { talkers, run, served, say, groups, settings } = fleet([A, B], { minUp: 0 });
  say(A, { state: "failing" });
  talkers.delete(B);
  run(20);
  assert.deepEqual(served(), []);
  groups.configure([{ ...settings, minUp: 50 }]);
  talkers.clear();
  run(30);
  assert.deepEqual(served(), held(A));
  groups.configure([settings]);
  run(16);
  assert.deepEqual(served(), []);
});

Deno.test("steady churn never trips it, even when every host dies without a word", () => {
  const { talkers, run, say, log, group } = fleet([0, 1, 2, 3, 4].map(nthAddress));
  for (let n = 5; n < 250; n++) {
    say(nthAddress(n), {});
    talkers.delete(nthAddress(n - 5));
    run(4);
  }
  run(15);
  assert.deepEqual([log.lines, group.count("up")], [[], 5]);
});

Deno.test("version 1 members stay through a clock that leaves them almost no life", () => {
  const { clock, run, talkers, events } = fleet([A, B, C], { clockSkewMs: 15_000 });
  for (let i = 0; i < 120; i++, run(1)) {
    const timestampUs = (clock.wallMs() + 1000 - 12_000) * 1000;
    for (const address of [A, B, C]) talkers.set(address, { version: 1, timestampUs });
  }
  assert.deepEqual(events, []);
});

Deno.test("a large group fails open in steps, and all of it", () => {
  const { hear, group, clock } = fakeHost({ minUp: 50 });
  for (let n = 0; n < 6000; n++) hear(nthAddress(n));
  for (let n = 0; n <= 3000; n++) hear(nthAddress(n), { state: "failing" });
  assert.ok(group.count("up") < 6000);
  clock.advance(0);
  assert.equal(group.count("up"), 6000);
});

Deno.test("a host with its own key has one vote, however many ports it announces", () => {
  const ports = (host, state) => {
    for (let port = 1; port <= 16; port++) host.hear(D, { port, state }, HOST_KEY);
  };
  const real = (host) => host.served().filter((line) => !line.startsWith(D));

  const silent = fleet([A, B, C], {}, HOST_KEY);
  silent.talkers.clear();
  for (let i = 0; i < 60; i++, silent.run(1)) ports(silent, "up");
  assert.deepEqual(real(silent), held(A, B, C));

  const sick = fleet([A, B, C], {}, HOST_KEY);
  ports(sick, "up");
  for (const address of [A, B, C]) sick.say(address, { state: "failing" });
  assert.equal(real(sick).length, 3);

  const well = fleet([A, B, C], {}, HOST_KEY);
  well.say(A, { state: "failing" });
  ports(well, "failing");
  assert.deepEqual(well.served(), [B, C]);
});
