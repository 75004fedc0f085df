import assert from "node:assert/strict";
import { output, ROOT } from "../../support/process.ts";
import { scratchFolder } from "../../support/scratch.ts";

const NARROWABLE = [
  "--allow-read=/",
  "--allow-write=/",
  "--allow-net",
  "--allow-run",
  "--allow-env",
];

/** What a process with these flags can still do after `keepOnly(needs)`. */
async function abilities(flags, needs) {
  using folder = scratchFolder();
  folder.write("in/file", "");
  folder.write("inner/file", "");
  const script = folder.write(
    "try.ts",
    `import { keepOnly } from "${ROOT}/lib/os/process/permissions.ts";
    const able = keepOnly(${JSON.stringify(needs)}) ? [] : ["(not narrowed)"];
    for (const [name, attempt] of Object.entries({
      "read in": () => Deno.readFileSync("in/file"),
      "read out": () => Deno.readFileSync("inner/file"),
      "write in": () => Deno.writeTextFileSync("in/new", ""),
      "write out": () => Deno.writeTextFileSync("in/../inner/new", ""),
      "write later": () => Deno.mkdirSync("later"),
      net: () => Deno.listen({ hostname: "127.0.0.1", port: 0 }).close(),
      run: () => new Deno.Command("/bin/true").outputSync(),
      env: () => Deno.env.get("HOME"),
    })) {
      try {
        attempt();
        able.push(name);
      } catch (error) {
        if (!(error instanceof Deno.errors.NotCapable)) throw error;
      }
    }
    console.log(able.join(", "));`,
  );
  const argv = [Deno.execPath(), "run", "--no-prompt", ...flags, script];
  return (await output(argv, { cwd: folder.root })).trim();
}

for (
  const [name, flags, needs, expected] of [
    ["no needs leave nothing", ["-A"], {}, ""],
    ["whole kinds are kept", ["-A"], { read: true, net: true }, "read in, read out, net"],
    ["paths are narrowed", NARROWABLE, { read: ["in"], write: ["in/"] }, "read in, write in"],
    ["a path need not exist yet", NARROWABLE, { write: ["later"], run: true }, "write later, run"],
    ["the root is a path too", NARROWABLE, { read: ["in", "/tmp/.."] }, "read in, read out"],
    ["nothing is gained", ["--allow-read=in"], { read: ["in", "inner"], env: true }, "read in"],
    ["-A cannot be narrowed", ["-A"], { read: ["in"] }, "(not narrowed), read in, read out"],
  ]
) {
  Deno.test(`keepOnly: ${name}`, async () => assert.equal(await abilities(flags, needs), expected));
}
