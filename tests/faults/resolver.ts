// A destination's name that stops resolving, as clients see it through HAProxy.
import "./support/isolated.ts";
import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { A, balancer } from "../support/balancer.ts";
import { startAgent, startListener } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const OUTAGE_MS = 25_000;

Deno.test("no request fails while a listener's name takes 8 s not to resolve", async () => {
  using folder = scratchFolder();
  const files = {
    "hosts": "127.0.0.1 lb1\n",
    "resolv.conf": "nameserver 127.0.0.53\noptions timeout:8 attempts:1\n",
    "nsswitch.conf": "hosts: files dns\n",
  };
  const mounts = Object.entries(files).map(([name, text]) =>
    `mount --bind ${folder.write(name, text)} /etc/${name}`
  );
  const prefix = ["unshare", "--mount", "sh", "-ec", `${mounts.join(";")}; exec "$@"`, "sh"];
  let questions = 0;
  const muteResolver = createSocket("udp4").on("message", () => questions++).bind(53, "127.0.0.53");
  using _closing = { [Symbol.dispose]: () => muteResolver.close() };

  await using lb = await balancer({ backend: "retries 0" });
  // With no guard, and an expiry that one slow lookup would outlast.
  await using listener = await startListener({ group: { expire: "4s" }, outputs: lb.outputs() });
  const flags = ["-i500ms", "--port", lb.port];
  await using agent = startAgent(`lb1:${listener.port}`, A, flags, { prefix });
  await lb.has(`${A} 100 UP`);
  using requests = lb.steady();
  folder.write("hosts", "\n");
  await delay(OUTAGE_MS);
  assert.deepEqual(await requests.stop(), [A]);
  assert.match(agent.stderr, /cannot resolve "lb1".*; still sending to 127\.0\.0\.1/);
  assert.ok(questions > 0);

  // The name is still followed.
  const moved = createSocket("udp4").bind(listener.port, "127.0.0.2");
  let isHeard = false;
  moved.on("message", () => isHeard = true);
  folder.write("hosts", "127.0.0.2 lb1\n");
  await eventually(() => isHeard).finally(() => moved.close());
});
