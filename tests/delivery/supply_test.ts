// What is fetched while a release is made, and what runs beside the signing key.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { parseYaml } from "../../lib/config/yaml.ts";
import { testNeeding } from "../support/needs.ts";
import { output, ROOT, run } from "../support/process.ts";
import { scratchFolder } from "../support/scratch.ts";
import { documented } from "./support.ts";

const { jobs } = parseYaml(Deno.readTextFileSync(`${ROOT}/.github/workflows/release.yml`));
const signing = Object.values(jobs).filter((job) => JSON.stringify(job).includes("secrets."));

Deno.test("the job that holds the signing key runs no code of ours, and fetches none", () => {
  assert.equal(signing.length, 1);
  for (const { uses, run: script } of signing[0].steps) {
    if (uses) assert.match(uses, /^actions\/(up|down)load-artifact@/);
    else assert.doesNotMatch(script, /deno|scripts\/|npm|npx|curl|wget|apt/);
  }
});

testNeeding(["ssh-keygen"], "what that job signs verifies as documented", async () => {
  using folder = scratchFolder();
  await output(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder.path("release_key")]);
  folder.write("release/rgap.deb", "a package");
  folder.write("temp/other", "");
  const [SIGNING_KEY, SIGNING_PUBLIC_KEY] = ["release_key", "release_key.pub"].map(folder.read);
  const cwd = folder.path("release");
  const env = { SIGNING_KEY, SIGNING_PUBLIC_KEY, RUNNER_TEMP: folder.path("temp") };
  await output(["bash", "-ec", signing[0].steps.find((step) => step.run).run], { cwd, env });
  assert(!existsSync(folder.path("temp/key")));
  folder.write("release/release_key.pub", SIGNING_PUBLIC_KEY);
  const verified = await output(["sh", "-ec", documented("install", "-Y verify")], { cwd });
  assert.match(verified, /^rgap.deb: OK$/m);
});

Deno.test("a fetched Deno that is not the pinned file is never run", async () => {
  using folder = scratchFolder();
  const script = folder.write("scripts/deno", Deno.readFileSync(`${ROOT}/scripts/deno`), 0o755);
  folder.write("package/deno", `#!/bin/sh\ntouch ${folder.path("ran")}`, 0o755);
  const pack = `tar -czf "$(echo "$3" | tr -- /@ -- | cut -c2-).tgz" -C ${folder.root} package`;
  folder.write("bin/npm", `#!/bin/sh\n${pack}`, 0o755);
  folder.write("bin/deno", "#!/bin/sh\necho deno 1.0.0", 0o755);
  // Where there is no Node, Deno can take its place.
  const node = `exec ${Deno.execPath()} eval -p "(({ crypto, fs }) => $2)({
    crypto: process.getBuiltinModule('crypto'), fs: process.getBuiltinModule('fs') })"`;
  folder.write("last/node", `#!/bin/sh\n${node}`, 0o755);
  const PATH = [folder.path("bin"), Deno.env.get("PATH"), folder.path("last")].join(":");
  const { code, stderr } = await run([script, "--version"], { env: { PATH } });
  assert.equal(code, 1);
  assert.match(stderr, /is not the pinned file/);
  assert(!existsSync(folder.path("ran")));
});
