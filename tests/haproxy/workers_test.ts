import assert from "node:assert/strict";
import { isSameProcess, Workers } from "../../lib/haproxy/workers.ts";
import { manualClock } from "../support/fakes.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { start } from "../support/process.ts";
import { freePort } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const frontend = (port = freePort()) => `listen web\n  bind 127.0.0.1:${port}`;

function follow({ socket }) {
  const [clock, stopping] = [manualClock(), new AbortController()];
  const workers = new Workers({ path: socket }, clock, stopping.signal);
  return { workers, clock, [Symbol.dispose]: () => stopping.abort() };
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
