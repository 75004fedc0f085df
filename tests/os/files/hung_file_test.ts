import assert from "node:assert/strict";
import { evenIfHung, isHung, unlessHung } from "../../../lib/os/files/hung_file.ts";
import { manualClock } from "../../support/fakes.ts";
import { startHapgent } from "../../support/hapgent.ts";
import { bin, output, run } from "../../support/process.ts";
import { scratchFolder } from "../../support/scratch.ts";

Deno.test("a file that hangs is given up on, and holds one thread until it answers", async () => {
  using folder = scratchFolder();
  const [path, clock] = [folder.write("file", ""), manualClock()];
  const [started, answer] = [Promise.withResolvers(), Promise.withResolvers()];
  const first = unlessHung(path, () => (started.resolve(), answer.promise), clock);
  await started.promise;
  clock.advance(5000);
  await assert.rejects(first, /no answer within 5 s; is its mount hung/);
  await assert.rejects(unlessHung(path, assert.fail, clock), isHung);
  answer.reject(new Error("late"));
  await Deno.stat(path);
  assert.equal(await unlessHung(path, () => Promise.resolve("read"), clock), "read");
});

Deno.test("a write that hangs is reported, and still waited for", async () => {
  const [clock, write, complaints] = [manualClock(), Promise.withResolvers(), []];
  const waiting = evenIfHung(write.promise, (problem) => complaints.push(problem), clock);
  clock.advance(5000);
  write.resolve("written");
  assert.deepEqual([await waiting, complaints], ["written", [
    "no answer within 5 s; still waiting",
  ]]);
});

Deno.test("a pipe with no writer holds up no program, and changes no reply", async () => {
  await using hapgent = await startHapgent({ status: "UP" });
  Deno.removeSync(hapgent.path);
  await output(["mkfifo", hapgent.path]);
  const cause = /cannot read .*state\.json: it is a pipe, and gave no answer within 5 s/;
  hapgent.signal("SIGHUP");
  const starts = [["rgap", "listener", "-c"], ["litmus", "-b", "127.0.0.1", "--config"]]
    .map(([name, ...args]) => run([bin(name), ...args, hapgent.path]));
  for (const { code, stderr } of await Promise.all(starts)) {
    assert.equal(code, 1);
    assert.match(stderr, cause);
  }
  await hapgent.process.logged(cause);
  assert.equal(await hapgent.ask(), "UP\n");
  Deno.removeSync(hapgent.path);
  hapgent.reload({ status: "DRAIN" });
  await hapgent.replies("DRAIN\n");
});
