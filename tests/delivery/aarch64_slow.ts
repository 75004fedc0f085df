// The portable build with Deno's aarch64 runtime, under an emulator.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { PROGRAMS } from "../../scripts/support/programs.ts";
import { ARM_LIBRARIES } from "../../scripts/support/tools.ts";
import { PSK } from "../support/datagrams.ts";
import { output, ROOT, start } from "../support/process.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { notifySocket } from "../support/systemd.ts";
import { eventually } from "../support/wait.ts";
import { assertDoesTheMainJob, installedIn, patiently, slowTest } from "./support.ts";

const NEEDS = [
  "qemu-aarch64-static",
  `${ARM_LIBRARIES}/lib/libc.so.6`,
  `${ARM_LIBRARIES}/lib/libgcc_s.so.1`,
];

slowTest(NEEDS, "on aarch64", async (t) => {
  using folder = scratchFolder();
  const options = patiently({ cwd: folder.root });
  const runtime = `@deno/linux-arm64-glibc@${Deno.version.deno}`;
  const packed = await output(["npm", "pack", "--silent", runtime], options);
  await output(["tar", "-xzf", packed.trim(), "package/deno"], options);
  await output(["chmod", "-R", "a+rx", "package"], options);
  cpSync(`${ROOT}/dist/bin`, folder.path("bin"), { recursive: true });
  const emulate = (name) =>
    `qemu-aarch64-static -0 ${name} -L ${ARM_LIBRARIES} ${folder.path("package/deno")}`;
  for (const { name } of PROGRAMS) {
    const bundle = Deno.readFileSync(`${ROOT}/dist/lib/rgap/${name}.js`);
    for (const type of ["js", "worker.js"]) folder.write(`lib/rgap/${name}.${type}`, bundle);
    folder.write(`lib/rgap/as/${name}`, `#!/bin/sh\nexec ${emulate(name)} "$@"`, 0o755);
  }
  assert.match(await output(["sh", "-c", `${emulate("deno")} --version`]), /aarch64/);

  await t.step("the programs do the main job", async () => {
    const examples = `${ROOT}/examples`;
    await assertDoesTheMainJob({ ...installedIn(folder.root), examples, limitMs: 180_000 });
  });

  await t.step("the calls into libc work: a large buffer, and the word to systemd", async () => {
    await using systemd = await notifySocket();
    const port = freePort();
    const config = { listen: [`127.0.0.1:${port}`], groups: [{ id: 1, psk: PSK, expire: "5s" }] };
    const file = folder.write("rgap.yaml", JSON.stringify(config));
    await using listener = start([folder.path("bin/rgap"), "listener", "-c", file], {
      env: systemd.env,
    });
    await eventually(() => assert(systemd.fields().includes("READY=1"), listener.stderr), 120_000);
    const socket = await output(["ss", "-Hulmn", `sport = :${port}`]);
    assert.match(socket, new RegExp(`rb${8 << 20},`), listener.stderr);
  });
});
