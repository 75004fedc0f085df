import assert from "node:assert/strict";
import { cpus } from "node:os";
import { dependency, metric } from "../../support/litmus.ts";
import { isAlive, output } from "../../support/process.ts";
import { scratchFolder } from "../../support/scratch.ts";
import { eventually } from "../../support/wait.ts";

const script = (command, options) => dependency("script", { command, ...options })();

Deno.test("a script dependency holds on exit 0, and gives what it said otherwise", async () => {
  assert.equal(await script("test a = a && cat"), "OK");
  assert.equal(await script("head -c 5000000 /dev/zero"), "OK");
  assert.equal(await script("echo no disk >&2; exit 3"), "exit status 3: no disk");
  assert.equal(
    await script("echo CRITICAL; echo oops >&2; exit 2"),
    "exit status 2: CRITICAL; oops",
  );
  const long = "printf '%185s http://ann:hunter2@h' no >&2; false";
  assert.equal(await script(long), "exit status 1: no …");
  assert.equal(await script("kill -TERM $$"), "killed by SIGTERM");
  assert.equal(await script("yes", { timeout: 0.1 }), "timed out");
});

Deno.test("a script's children die with it, whether it hangs or ends", async () => {
  using folder = scratchFolder();
  const fork = `trap '' TERM; sleep 600 & echo $! > ${folder.path("pid")}`;
  const childEnds = () => eventually(() => !isAlive(folder.read("pid").trim()));
  assert.equal(await script(`${fork}; wait`, { timeout: 1 }), "timed out");
  await childEnds();
  assert.equal(await script(fork), "OK");
  await childEnds();
});

Deno.test("a script metric takes a fraction, a percentage, or with a small weight any number", async () => {
  for (
    const [command, weight, scale, value] of [
      ["echo 0.5", 41, undefined, 21],
      ["echo 0.07", 100, undefined, 7],
      ["echo 1", 40, undefined, 40],
      ["echo ' 50% idle'", 40, undefined, 20],
      ["echo 250", 40, undefined, 40],
      ["echo 73", 1, undefined, 73],
      ["echo 80", 0.5, undefined, 40],
      ["echo 3_00", 0.1, undefined, 30],
      ["echo 900", 0.5, undefined, 100],
      ["echo 1", 100, 100, 1],
      ["echo 50", 40, 1, 40],
      ["echo -3", 40, undefined, 0],
      ["echo 0.5; exit 1", 40, undefined, 20],
      ["echo Infinity", 40, undefined, 0],
      ["echo fine", 40, undefined, 0],
    ]
  ) assert.equal((await metric("script", { command, weight, scale })()).value, value, command);
  const late = await metric("script", { command: "echo 1; sleep 600", weight: 9, timeout: 0.2 })();
  assert.deepEqual([late.value, late.reason], [0, "timed out"]);
});

Deno.test("file_contents matches a file however it was saved", async () => {
  using folder = scratchFolder();
  const check = dependency("file_contents", { path: folder.path("state"), regex: "^ready$" });
  assert.match(await check(), /no such file/);
  const utf16 = Uint8Array.from([0xff, 0xfe, ...[..."ready"].flatMap((c) => [c.charCodeAt(0), 0])]);
  const latin1 = Uint8Array.from([..."caf\xe9\nready"], (char) => char.charCodeAt(0));
  for (const contents of ["a\nready\nb", "\ufeffready\r\n", utf16, latin1]) {
    folder.write("state", contents);
    assert.equal(await check(), "OK");
  }
  folder.write("state", "not ready\n");
  assert.equal(await check(), 'the file does not match "^ready$"');
  Deno.truncateSync(folder.path("state"), 80 << 20);
  assert.match(await check(), /larger than the limit of 8 MiB/);
});

Deno.test("file_contents gives up on a pipe, and recovers when a file takes its place", async () => {
  using folder = scratchFolder();
  const path = folder.path("state");
  await output(["mkfifo", path]);
  const check = dependency("file_contents", { path, regex: "ok", timeout: 0.2 });
  assert.equal(await check(), "timed out");
  Deno.removeSync(path);
  folder.write("state", "ok");
  await eventually(async () => await check() === "OK");
});

Deno.test("a regex that backtracks without end fails its check", async () => {
  using folder = scratchFolder();
  const path = folder.write("state", `${"a".repeat(80)}b`);
  assert.match(await dependency("file_contents", { path, regex: "(a+)+$" })(), /too slow/);
});

Deno.test("cpu_load falls with the load per CPU, and never under 1", async () => {
  const real = Deno.loadavg;
  assert((await metric("cpu_load", { weight: 80 })()).stats.cpu_load_average >= 0);
  try {
    for (const [share, value] of [[0, 80], [0.25, 60], [1, 1], [9, 1]]) {
      Deno.loadavg = () => [share * cpus().length, 99, 99];
      assert.equal((await metric("cpu_load", { weight: 80 })()).value, value);
    }
  } finally {
    Deno.loadavg = real;
  }
});
