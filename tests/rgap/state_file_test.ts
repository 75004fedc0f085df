import assert from "node:assert/strict";
import { concat } from "../../lib/bytes.ts";
import { encodeState, parseState } from "../../lib/rgap/listener/state/format.ts";
import { loadState, restoreGroup } from "../../lib/rgap/listener/state/restore.ts";
import { nthAddress } from "../support/datagrams.ts";
import { manualClock } from "../support/fakes.ts";
import { fakeHost, HOST_KEY, KEY } from "../support/host.ts";
import { forAll } from "../support/random.ts";
import { scratchFolder } from "../support/scratch.ts";

// Format 1 as it was first written. Every release must open this file: never make it again.
const SAMPLE = new URL("state_format_1.jsonl", import.meta.url).pathname;
const SAMPLE_WRITTEN_MS = 1_800_000_020_000;
const [A, B] = [0, 1].map(nthAddress);

const save = async ({ group, clock }) =>
  new TextDecoder().decode(concat(await Array.fromAsync(encodeState([group], clock))));

async function restart(text, wallMs, settings) {
  const host = fakeHost({ readinessDelayMs: 60_000, ...settings }, manualClock(wallMs));
  restoreGroup(host.group, await parseState(text, host.clock), host.clock, host.log);
  return host;
}

Deno.test("the sample of format 1 opens, whole", async () => {
  const { group, clock } = await restart(Deno.readTextFileSync(SAMPLE), SAMPLE_WRITTEN_MS + 2000);
  const roster = await group.roster();
  assert.deepEqual(roster.map((m) => [m.address, m.port, m.said, m.weight, m.version]), [
    ["127.1.0.0", 0, "up", 100, 1],
    ["127.1.0.1", 8080, "draining", 0, 2],
    ["127.1.0.2", 8080, "failing", 70, 3],
    ["127.1.0.3", 8080, "left", 0, 3],
    ["127.1.0.4", 8080, "expired", 100, 2],
    ["fd00::1", 443, "up", 255, 3],
  ]);
  const { name, labels, reason, startedUs, timestampUs, heardAtMs, keyLabel } = roster[2];
  assert.deepEqual({ name, labels, reason, startedUs, timestampUs, heardAtMs, keyLabel }, {
    name: "web-3",
    labels: { zone: "a", track: "canary" },
    reason: 'check "db" failed ☕',
    startedUs: 1_799_999_000_000_000,
    timestampUs: 1_800_000_020_000_002,
    heardAtMs: clock.monotonicMs() - 2000,
    keyLabel: KEY.label,
  });
  assert.deepEqual([group.ready, group.count("up"), roster[5].hasHostKey], [true, 2, true]);
  assert.deepEqual(roster.map((member) => group.turnOf(member) ?? "-").join(" "), "- - - held - -");
});

Deno.test("any group comes back as it was, and then refuses the datagrams that it had heard", () =>
  forAll(40, async (random) => {
    const before = fakeHost({ minUp: 50 });
    for (let i = 0; i < 30; i++) {
      before.clock.advance(random.int(0, 1500));
      const version = random.pick([2, 3]);
      const fields = {
        name: random.pick([undefined, "a.b"]),
        reason: random.pick([undefined, '"]\\n\u2028☕']),
        labels: random.pick([undefined, Object.fromEntries([["__proto__", "x"]])]),
      };
      before.hear(random.pick([A, B, "::1"]), {
        version,
        port: random.int(0, 2),
        state: random.pick(["up", "draining", "left", ...version === 3 ? ["failing"] : []]),
        weight: random.int(0, 255),
        fields: version === 3 ? fields : undefined,
      }, random.pick([KEY, HOST_KEY]));
    }
    const after = await restart(await save(before), before.clock.wallMs() + 500, { minUp: 50 });
    const facts = async ({ group, clock }) =>
      (await group.roster()).map((m) => [
        [m.key, m.said, m.state, m.weight, m.name, m.labels, m.reason, m.keyLabel, m.hasHostKey],
        [m.timestampUs, m.heardAtMs - clock.monotonicMs() + clock.wallMs()],
      ]);
    assert.deepEqual(await facts(after), await facts(before));
    for (const { address, port, timestampUs } of await before.group.roster()) {
      assert.equal(after.hear(address, { port, timestampUs }), "duplicate");
    }
  }));

Deno.test("each member gets one expire to be heard, however long the listener was away", async () => {
  const before = fakeHost();
  before.hear(A);
  before.hear(B);
  const { clock, group, hear } = await restart(await save(before), before.clock.wallMs() + 600_000);
  assert.deepEqual([group.ready, group.settled], [true, false]);
  clock.advance(14_990);
  hear(A);
  assert.equal(group.count("up"), 2);
  clock.advance(10);
  assert.deepEqual([group.members().map(({ address }) => address), group.settled], [[A], true]);
});

Deno.test("a file as old as hold_for, or a group that was not ready, gives a cold start", async () => {
  const [ready, filling] = [fakeHost(), fakeHost({ readinessDelayMs: 5000 })];
  for (const [before, awayMs] of [[ready, 900_000], [ready, -900_000], [filling, 0]]) {
    before.hear(A);
    const { group } = await restart(await save(before), before.clock.wallMs() + awayMs);
    assert.deepEqual([group.ready, group.members()], [false, []]);
  }
});

Deno.test("restarts do not keep a silent member past hold_for", async () => {
  let host = fakeHost({ holdForMs: 60_000 });
  host.hear(A);
  const counts = [];
  for (let i = 0; i < 10; i++) {
    host.clock.advance(10_000);
    host = await restart(await save(host), host.clock.wallMs(), { holdForMs: 60_000 });
    counts.push(host.group.count("up"));
  }
  assert.equal(counts.join(""), "1111111000");
});

Deno.test("a file that is damaged anywhere, or too new, is set aside whole and logged", async () => {
  const good = Deno.readFileSync(SAMPLE);
  const text = (change) => new TextEncoder().encode(change(new TextDecoder().decode(good)));
  const refused = async (bytes, why) => {
    using folder = scratchFolder();
    const { clock, log } = fakeHost();
    Deno.writeFileSync(folder.path("state"), bytes);
    assert.equal(await loadState(folder.path("state"), clock, log), undefined);
    assert.match(log.lines.join(), why);
    const names = [...Deno.readDirSync(folder.root)].map(({ name }) => name);
    assert.deepEqual(names, ["state.bad-20270115T080000"]);
    assert.deepEqual(Deno.readFileSync(folder.path(names[0])), bytes);
  };
  await refused(
    text((t) => t.replace('"format":1', '"format":2')),
    /format is 2, and this release/,
  );
  await refused(text(() => "listen: [:8271]\n"), /not a listener's state file/);
  await forAll(40, (random) => {
    const at = random.int(1, good.length - 3);
    const bytes = random.chance() ? good.slice(0, at) : good.with(at, good[at] ^ 1);
    return refused(bytes, /^error: starting without .*; it is now .*state\.bad-/);
  });
});

Deno.test("a file that was copied through Windows opens, and a missing or empty one is no error", async () => {
  using folder = scratchFolder();
  const { clock, log } = fakeHost();
  const copied = `\ufeff${Deno.readTextFileSync(SAMPLE).replaceAll("\n", "\r\n")}\r\n`;
  const { groups } = await loadState(folder.write("copied", copied), clock, log);
  assert.equal(groups.get(1000n).entries.length, 6);
  for (const path of [folder.path("none"), folder.write("empty", "")]) {
    assert.deepEqual([await loadState(path, clock, log), log.lines], [undefined, []]);
  }
});
