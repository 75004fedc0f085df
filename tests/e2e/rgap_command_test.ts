import assert from "node:assert/strict";
import { nthAddress } from "../support/datagrams.ts";
import { isAlive } from "../support/process.ts";
import { receiptFor } from "../support/proxies.ts";
import { startListener } from "../support/rgap.ts";
import { delay, eventually } from "../support/wait.ts";

const shell = (script, spec) => ({
  kind: "command",
  spec: { group: 1000, command: ["sh", "-c", script], ...spec },
});
const lines = (listener) =>
  [...listener.stderr.matchAll(/command: stdout: (.*)/g)].map(([, line]) => line);

Deno.test("it runs when ready and after each change; changes during a run fold into one more", async () => {
  await using listener = await startListener({
    group: { readiness_delay: "1h" },
    outputs: [shell("echo start $(cat); until rm go 2>/dev/null; do sleep 0.02; done; echo end")],
  });
  await listener.announce("127.0.0.1");
  await listener.reload({ group: { readiness_delay: "1ms" } });
  await listener.logged("start");
  for (const address of ["127.0.0.3", "127.0.0.2"]) await listener.announce(address);
  for (const count of [1, 2]) {
    listener.folder.write("go", "");
    await listener.logged("stdout: end", count);
  }
  await listener.announce({ address: "127.0.0.1", weight: 5 }, { address: "127.0.0.1", port: 80 });
  await delay(200);
  await listener.announce({ address: "127.0.0.2", state: "draining" });
  await listener.logged("start", 3);
  // A clean stop ends that third run, which a kill would leave waiting for ever.
  await listener.stop();
  assert.deepEqual(lines(listener), [
    "start 127.0.0.1",
    "end",
    "start 127.0.0.1 127.0.0.2 127.0.0.3",
    "end",
    "start 127.0.0.1 127.0.0.3",
  ]);
});

Deno.test("there is no shell, and output is logged line by line as text", async () => {
  const command = ["printf", "%s\\r\\n\\033[2J%s", "$HOME; x", "no line end"];
  await using listener = await startListener({
    outputs: [shell("", { command }), shell("echo oh >&2")],
  });
  await listener.logged("no line end");
  await listener.logged("command: stderr: oh\n");
  assert.deepEqual(lines(listener), ["$HOME; x", "\\x1b[2Jno line end"]);
});

Deno.test("retries is the number of attempts in all; a missing program is a logged failure", async () => {
  await using listener = await startListener({
    outputs: [shell("echo try; exit 3", { retries: 3 }), shell("", { command: ["./missing"] })],
  });
  await listener.logged("sh: exit status 3 (attempt 3 of 3)");
  await listener.logged(/\.\/missing: cannot start: .*attempt 1 of 1/);
  await delay(200);
  assert.deepEqual(lines(listener), ["try", "try", "try"]);
});

Deno.test("a timeout, and a stop, kill the whole process group", async () => {
  for (const timeout of ["500ms", "0"]) {
    await using listener = await startListener({
      outputs: [shell("sleep 100 & echo $!; wait", { timeout })],
    });
    await listener.logged("stdout: ");
    if (timeout === "0") assert.equal((await listener.stop()).code, 0);
    else await listener.logged("timed out");
    await eventually(() => !isAlive(lines(listener)[0]));
  }
});

Deno.test("a descendant that holds the pipes does not hold up the next run", async () => {
  await using listener = await startListener({ outputs: [shell("sleep 100 & echo $!")] });
  try {
    await listener.logged("stdout: ");
    await listener.announce("127.0.0.1");
    await listener.logged("stdout: ", 2);
    assert.ok(isAlive(lines(listener)[0]));
    assert.doesNotMatch(listener.stderr, /error/);
  } finally {
    for (const pid of lines(listener)) Deno.kill(Number(pid), "SIGKILL");
  }
});

Deno.test("a command may ignore more input than a pipe holds", async () => {
  await using listener = await startListener({
    group: { readiness_delay: "1h" },
    outputs: [shell("echo ignored"), shell("wc -l")],
  });
  await listener.announce(
    ...Array.from({ length: 2000 }, (_, n) => `fd00:1111:2222:3333:4444:5555:6666:${n}`),
    nthAddress(0),
  );
  await listener.reload({ group: { readiness_delay: "1ms" } });
  await listener.logged("stdout: ", 2);
  await delay(200);
  assert.deepEqual(lines(listener).sort(), ["2001", "ignored"]);
  assert.doesNotMatch(listener.stderr, /error/);
});

Deno.test("with retry_every, a command that fails as a member leaves is run until it works", async () => {
  const script = "test -e broken && echo refused && exit 1; cat >list";
  await using listener = await startListener({
    outputs: [shell(script, { retries: 3, retry_every: "30ms" })],
  });
  const holds = (text) => eventually(() => assert.equal(listener.folder.read("list"), text));
  await listener.announce("127.0.0.1", "127.0.0.2");
  await holds("127.0.0.1\n127.0.0.2\n");
  const broken = listener.folder.write("broken", "");
  await listener.announce({ address: "127.0.0.2", state: "left" });
  await listener.logged("stdout: refused", 15);
  Deno.removeSync(broken);
  await holds("127.0.0.1\n");
  await listener.logged("command: sh: succeeded");
  assert.equal(listener.stderr.match(/still trying/g).length, 1);

  // Once it has worked, it is left alone.
  listener.folder.write("list", "untouched");
  await delay(200);
  await holds("untouched");
});

Deno.test("receipts wait for the command to succeed; match and prefer choose what it gets", async () => {
  const spec = {
    retry_every: "30ms",
    drain_for: "0",
    match: { track: "a" },
    prefer: { zone: "a" },
  };
  await using listener = await startListener({
    outputs: [shell("test ! -e broken && cat >list", spec)],
  });
  const host = (n, track, zone) => ({ address: `127.0.2.${n}`, port: 80, labels: { track, zone } });
  const [near, far] = [host(1, "a", "a"), host(2, "a", "b")];
  const says = (fields, text) =>
    eventually(async () => assert.equal(await receiptFor(listener, fields), text));
  await listener.announce(far, host(3, "b", "a"), { ...near, port: 81 });
  await says(near, "serving");
  assert.equal(listener.folder.read("list"), "127.0.2.1\n");

  await says({ ...near, state: "draining" }, "the command has its address for another port");
  const broken = listener.folder.write("broken", "");
  await says({ ...near, port: 81, state: "draining" }, "the command failed");
  Deno.removeSync(broken);
  await says({ ...near, state: "draining" }, "idle");
  assert.equal(listener.folder.read("list"), "127.0.2.2\n");
});
