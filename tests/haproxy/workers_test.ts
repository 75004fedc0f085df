import assert from "node:assert/strict";
import { isSameProcess, Workers } from "../../lib/haproxy/workers.ts";
import { manualClock, memoryLog } from "../support/fakes.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { start } from "../support/process.ts";
import { freePort } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const frontend = (port = freePort()) => `listen web\n  bind 127.0.0.1:${port}`;

function follow({ socket }) {
  const [clock, log, stopping] = [manualClock(), memoryLog(), new AbortController()];
  const workers = new Workers({ path: socket }, clock, stopping.signal, log);
  return { workers, clock, log, [Symbol.dispose]: () => stopping.abort() };
}

testNeeding(
  ["haproxy", "root", "unshare"],
  "a successor with the same pid is noticed",
  async () => {
    await using haproxy = await startHaproxy(frontend(), { started: false });
    const contained = () =>
      start(["unshare", "--pid", "--kill-child", "haproxy", "-db", "-f", haproxy.config]);
    using it = follow(haproxy);
    await using _first = contained();
    const first = await eventually(() => it.workers.connect());
    await using _second = contained();
    await eventually(async () => (it.clock.pause(100), !await it.workers.confirm()));
    const second = await it.workers.connect();
    assert.deepEqual([first.pid, second.pid, isSameProcess(first, second)], [1, 1, false]);
  },
);

testNeeding(["haproxy"], "a worker stays the same process, whatever our clock does", async () => {
  await using haproxy = await startHaproxy(frontend());
  using it = follow(haproxy);
  const first = await it.workers.connect();
  for (let n = 0; n < 5; n++) {
    it.clock.pause(5000);
    assert.ok(await it.workers.confirm());
    await delay(20);
  }
  assert.ok(isSameProcess(first, await it.workers.connect()));
});

for (const end of ["exits", "stays silent"]) {
  testNeeding(
    ["haproxy"],
    `a worker that stalls through a reload is kept until it ${end}`,
    async () => {
      await using haproxy = await startHaproxy(frontend());
      using it = follow(haproxy);
      const { workers, clock, log } = it;
      const first = await workers.connect();
      haproxy.processes[0].signal("SIGSTOP");
      await eventually(() => /\) T /.test(Deno.readTextFileSync(`/proc/${first.pid}/stat`)));
      const confirmed = workers.confirm();
      clock.advance(10_000);
      assert.equal(await confirmed, false);
      // Or the wait for the new process might ask the stopped one.
      Deno.removeSync(haproxy.socket);
      await haproxy.start();
      await workers.connect();
      await workers.releaseOld();
      assert.deepEqual(workers.old, [first]);

      if (end === "exits") haproxy.processes[0].signal("SIGKILL");
      else clock.advance(60_000);
      await eventually(() => workers.releaseOld());
      assert.deepEqual([workers.old, log.lines.length], [[], end === "exits" ? 0 : 1]);
    },
  );
}

testNeeding(["haproxy"], "a worker that stalls and recovers is not also an old one", async () => {
  await using haproxy = await startHaproxy(frontend());
  using it = follow(haproxy);
  const { pid } = await it.workers.connect();
  haproxy.processes[0].signal("SIGSTOP");
  await eventually(() => /\) T /.test(Deno.readTextFileSync(`/proc/${pid}/stat`)));
  const confirmed = it.workers.confirm();
  it.clock.advance(10_000);
  assert.equal(await confirmed, false);
  haproxy.processes[0].signal("SIGCONT");
  await it.workers.connect();
  assert.deepEqual(it.workers.old, []);
});
