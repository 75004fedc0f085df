import assert from "node:assert/strict";
import { findTool } from "../../scripts/support/tools.ts";
import { testNeeding } from "../support/needs.ts";
import { output, ROOT, run, start } from "../support/process.ts";
import { eventually } from "../support/wait.ts";

const DEMO = [Deno.execPath(), "run", "-A", `${ROOT}/scripts/demo.ts`];

// The programs are many, and the machine may be busy.
const LIMIT_MS = 240_000;

function assertDeploysAndLosesNothing(text) {
  const stages = text.match(/web-\d +web: (drained|in service)/g).map((line) =>
    line.split(/ +web: /)
  );
  assert.equal(new Set(stages.map(String)).size, 6, text);
  assert.match(text, /waiting for a turn/);
  assert.match(text, /web-1 v1[^]*web-1 v2, \d+ to web-2 v2, \d+ to web-3 v2\n/);
  assert.match(text, /\d{3,} requests, 0 failed during the deploy/);
  assert.match(text, /A 127\.0\.1\.1 127\.0\.1\.3\n[^]* expired .* web-2 .* silent since/);
  assert.match(text, /In all: \d{3,} requests, 0 failed/);
}

testNeeding(
  ["root", "unshare", "haproxy"],
  "without HAProxy the demo goes by DNS, and ends by itself",
  async () => {
    const hide = 'mount --bind /dev/null "$0" && exec "$@"';
    const argv = ["unshare", "-m", "sh", "-c", hide, findTool("haproxy"), ...DEMO];
    const { code, stdout, stderr } = await run(argv, { signal: AbortSignal.timeout(LIMIT_MS) });
    assert.equal(code, 0, stdout + stderr);
    assert.match(stdout, /HAProxy is not installed[^]*\nDone/);
    assertDeploysAndLosesNothing(stdout);
  },
);

testNeeding(
  ["haproxy"],
  "the demo deploys behind HAProxy, and with --keep stays up until a signal",
  async () => {
    await using demo = start([...DEMO, "--keep"]);
    try {
      await eventually(() => !demo.running || demo.stdout.includes("and try"), LIMIT_MS);
      assert.ok(demo.running, demo.stdout + demo.stderr);
      assertDeploysAndLosesNothing(demo.stdout);
      assert.match(demo.stdout, /sickens[^]*?90 requests: ([7-9]|1[0-3]) to web-1/);
      const [, url] = /Open (\S+) and try/.exec(demo.stdout);
      await eventually(async () =>
        (await (await fetch(`${url}members`)).json()).groups[0].members.length === 3
      );
      const hint = /.*rgap deploy --socket.*/.exec(demo.stdout)[0];
      await output(["sh", "-c", hint]);
    } finally {
      await demo.stop("SIGINT");
    }
    assert.equal((await demo.ended()).code, 0);
  },
);
