import assert from "node:assert/strict";
import { startListener } from "../mod.ts";
import { datagram, PSK, sendUdp } from "./support/datagrams.ts";
import { memoryLog } from "./support/fakes.ts";
import { freePort } from "./support/scratch.ts";
import { eventually } from "./support/wait.ts";

const config = (port, outputs) => ({
  listen: [`127.0.0.1:${port}`],
  groups: [{ id: 1000n, psk: PSK, expire: "1m" }],
  outputs,
});

Deno.test("an output of one's own hears events, across reloads, beside outputs that fail", async () => {
  const port = freePort();
  const log = memoryLog();
  const heard = [];
  const mine = {
    kind: "mine",
    parse: (spec, { group, path }) => ({ ...spec, group: group(spec.group, `${path}.group`) }),
    run({ tag, group }, context) {
      heard.push(`${tag} starts with ${context.group(group).count("up")}`);
      context.subscribe(({ kind, member }) => heard.push(`${tag} ${kind} ${member.address}`));
      context.signal.addEventListener("abort", () => heard.push(`${tag} stops`));
    },
  };
  const crashing = {
    kind: "crashing",
    parse() {},
    run: () => Promise.reject(new Error("at once")),
  };
  const careless = {
    kind: "careless",
    parse() {},
    run(_, { subscribe, clock }) {
      subscribe(() => JSON.parse("in a subscriber"));
      clock.after(0, () => Promise.reject(new Error("in a timer")));
    },
  };
  const outputs = (
    tag,
  ) => [{ kind: "crashing" }, { kind: "careless" }, { kind: "mine", spec: { tag, group: 1000 } }];
  const listener = await startListener(config(port, outputs("a")), {
    outputs: [mine, crashing, careless],
    log,
  });
  await sendUdp(port, [datagram({ address: "127.0.0.1" })]);
  await eventually(() => heard.length === 2);
  await listener.reload(config(port, outputs("a")));
  await assert.rejects(
    listener.reload(config(port, [{ kind: "mine" }])),
    /^UserError: outputs\[0\]\.spec: /,
  );
  await listener.reload(config(port, outputs("b")));
  await listener.stop();

  assert.deepEqual(heard, [
    "a starts with 0",
    "a joined 127.0.0.1",
    "a stops",
    "b starts with 1",
    "b stops",
  ]);
  assert.match(
    log.lines.join("\n"),
    /error: crashing: failed, and starts again in 5 s: Error: at once/,
  );
  assert.match(log.lines.join("\n"), /error: careless: a callback failed/);
  // The port is free again.
  await (await eventually(() => startListener(`listen: [127.0.0.1:${port}]`, { log }), 2000))
    .stop();
});

Deno.test("the package exports one value", async () => {
  assert.deepEqual(Object.keys(await import("../mod.ts")), ["startListener"]);
});
