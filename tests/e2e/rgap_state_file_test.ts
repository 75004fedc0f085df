import assert from "node:assert/strict";
import { parseState } from "../../lib/rgap/listener/state/format.ts";
import { datagram, nthAddress, PSK, sendUdp } from "../support/datagrams.ts";
import { manualClock } from "../support/fakes.ts";
import { testNeeding } from "../support/needs.ts";
import { seeded } from "../support/random.ts";
import { dig, startListener } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const [A, B, C] = [0, 1, 2].map(nthAddress);

testNeeding(
  ["dig"],
  "after a stop or a kill, DNS is right at once and a replay is refused",
  async () => {
    for (const signal of ["SIGTERM", "SIGKILL"]) {
      using folder = scratchFolder();
      const dnsPort = freePort();
      const spec = { bind_address: `127.0.0.1:${dnsPort}`, mappings: { web: { group: 1000 } } };
      await using listener = await startListener({
        top: { state_file: folder.path("state") },
        outputs: [{ kind: "dns", spec }],
      });
      const captured = datagram({ address: C, port: 80 });
      await listener.announce(A, { address: B, name: "web-2" }, {
        address: C,
        port: 80,
        state: "left",
      });
      if (signal === "SIGKILL") await eventually(() => folder.read("state").includes('"left"'));
      await listener.restart({ group: { readiness_delay: "1h" } }, signal);

      assert.deepEqual((await dig(dnsPort, "web")).data, [A, B]);
      await sendUdp(listener.port, [captured]);
      await eventually(async () => await listener.dropped("replayed") === 1);
      assert.match(
        listener.stderr,
        /group 1000 is ready from its saved state, \d+ s old; members: 2/,
      );
      assert.ok(!folder.read("state").includes(PSK));
    }
  },
);

Deno.test("the file is whole whenever it is read, and whenever the listener is killed", async () => {
  using folder = scratchFolder();
  const random = seeded(1);
  await using listener = await startListener({ top: { state_file: folder.path("state") } });
  await listener.announce(...Array.from({ length: 1500 }, (_, n) => nthAddress(n)));
  const saved = async () =>
    (await parseState(folder.read("state"), manualClock())).groups.get(1000n).entries.length;
  await eventually(async () => await saved() === 1500);
  for (let round = 0; round < 4; round++) {
    for (let i = random.int(5, 30); i > 0; i--) {
      await sendUdp(listener.port, [datagram({ address: A, weight: random.int(1, 100) })]);
      await delay(random.int(0, 10));
      assert.equal(await saved(), 1500);
    }
    await listener.restart({}, "SIGKILL");
    assert.equal((await listener.members()).length, 1500);
  }
  await listener.stop();
  assert.deepEqual([...Deno.readDirSync(folder.root)].map(({ name }) => name), ["state"]);
});

Deno.test("a folder that is missing costs only the file, and is said and counted", async () => {
  using folder = scratchFolder();
  await using listener = await startListener({ top: { state_file: folder.path("lib/state") } });
  await listener.announce(A);
  await listener.logged(/error: cannot write .*lib\/state: no such file/);
  assert.ok(await listener.metric("rgap_state_file_errors_total") > 0);
  Deno.mkdirSync(folder.path("lib"));
  await eventually(() => folder.read("lib/state").includes(A));
});
