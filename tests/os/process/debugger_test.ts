import assert from "node:assert/strict";
import { output, ROOT, run } from "../../support/process.ts";
import { scratchFolder } from "../../support/scratch.ts";

// A program that has moved to a worker must still behave as the process.
for (
  const [name, body, code, printed] of [
    ["its status ends it, whatever is open", "setInterval(() => {}, 9); return 3", 3, /^$/],
    ["it knows its name and arguments", "console.log(name, Deno.args)", 0, /alias \[ "word" \]/],
    ["a bug keeps its stack", "null.x", 1, /^demo: internal error: TypeError.*\n +at /],
    ["an error in a timer ends it", "setTimeout(() => null.x); return forever", 1, /TypeError/],
    ["a stray rejection ends it", "Promise.reject(new Error('lost')); return forever", 1, /lost/],
  ]
) {
  Deno.test(`in a worker, ${name}`, async () => {
    using folder = scratchFolder();
    const entry = folder.write(
      "demo.js",
      `import process from "node:process";
      import { runProgram } from "${ROOT}/lib/cli/main.ts";
      const name = process.argv0;
      const forever = new Promise(() => {});
      await runProgram({ name: "demo", summary: "", operands: "WORD", run() { ${body} } });`,
    );
    Deno.symlinkSync(Deno.execPath(), folder.path("alias"));
    const flags = ["-A", "-c", `${ROOT}/deno.json`];
    const result = await run([folder.path("alias"), "run", ...flags, entry, "word"]);
    assert.equal(result.code, code);
    assert.match(result.stdout + result.stderr, printed);
  });
}

Deno.test("a debugger that opens well after the signal was handled is shut too", async () => {
  // Port 0, and the signal within the runtime's half second of grace, keep this off port 9229.
  const script = `import { open, url } from "node:inspector";
    import { keepDebuggerShut } from "${ROOT}/lib/os/process/debugger.ts";
    keepDebuggerShut();
    Deno.addSignalListener("SIGUSR1", () => setTimeout(() => {
      open(0, "127.0.0.1");
      console.log(url());
      setInterval(() => url() || Deno.exit(0), 5);
    }, 100));
    Deno.kill(Deno.pid, "SIGUSR1");
    setTimeout(() => Deno.exit(1), 20_000);`;
  assert.match(await output([Deno.execPath(), "eval", script]), /^ws:\/\/127\.0\.0\.1:/);
});
