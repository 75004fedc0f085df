import assert from "node:assert/strict";
import { findTool } from "../../scripts/tools.ts";
import { testNeeding } from "../support/needs.ts";
import { output, ROOT, start } from "../support/process.ts";
import { eventually } from "../support/wait.ts";

const DEMO = [Deno.execPath(), "run", "-A", `${ROOT}/scripts/demo.ts`];

testNeeding(["haproxy"], "the demo shows the whole loop, and ends by itself", async () => {
  const text = await output(DEMO);
  assert.match(
    text,
    /127\.0\.1\.2 has joined[^]*web.example.com A 127\.0\.1\.1 127\.0\.1\.2 127\.0\.1\.3\n/,
  );
  assert.match(text, /sickens[^]*90 requests: (9|10|11) to 127\.0\.1\.1/);
  assert.match(text, /expire\.\n.*127\.0\.1\.2 has left[^]*A 127\.0\.1\.1 127\.0\.1\.3\n[^]*Done/);
});

testNeeding(
  ["root", "unshare", "haproxy"],
  "without HAProxy the demo shows DNS alone",
  async () => {
    const hide = 'mount --bind /dev/null "$0" && exec "$@"';
    const text = await output(["unshare", "-m", "sh", "-c", hide, findTool("haproxy"), ...DEMO]);
    assert.match(text, /HAProxy is not installed[^]*A 127\.0\.1\.1 127\.0\.1\.3\n\nDone/);
    assert.doesNotMatch(text, /requests/);
  },
);

Deno.test("with --keep the demo's page stays up until a signal", async () => {
  await using demo = start([...DEMO, "--keep"]);
  try {
    const [, url] = await eventually(() => /Open (\S+) and try/.exec(demo.stdout) ?? false, 60_000);
    await eventually(async () =>
      (await (await fetch(`${url}members`)).json()).groups[0].members.length === 3
    );
  } finally {
    assert.equal((await demo.stop("SIGINT")).code, 0);
  }
});
