// No signal may leave a debugger open, in any program, however it is run.
// Each has a network namespace of its own, so every socket that shows there is its own.
import assert from "node:assert/strict";
import { testNeeding } from "../support/needs.ts";
import { bin, fromSource, start } from "../support/process.ts";
import { scratchFolder } from "../support/scratch.ts";
import { BLOCKED_STDERR } from "../support/stderr.ts";
import { delay, eventually } from "../support/wait.ts";

const PSK = "ab".repeat(32);

/** `ports` are the TCP ports that the program should have. It runs among its `files`. */
const PROGRAMS = [
  {
    name: "hapgent",
    entry: "hapgent.ts",
    env: { HAPGENT_IP: "127.0.0.1", HAPGENT_STATE_FILE: "state.json" },
    ports: [9777],
  },
  {
    name: "rgap",
    entry: "mod.ts",
    args: ["agent", "-a", "127.0.0.2", "-d", "127.0.0.1:8271", "-i", "100ms", "-k", PSK],
    ports: [],
  },
  {
    name: "rgap",
    entry: "mod.ts",
    args: ["listener", "-c", "rgap.yaml"],
    files: {
      "rgap.yaml": JSON.stringify({
        listen: ["127.0.0.1:8271"],
        groups: [{ id: 1, psk: PSK, expire: "5s" }],
      }),
    },
    ports: [],
  },
  {
    name: "litmus",
    entry: "litmus.ts",
    args: ["--config", "litmus.conf", "-b", "127.0.0.1"],
    files: { "litmus.conf": 'port 9292\ndata_directory "data"\n' },
    ports: [9292],
  },
];

const NEEDS = ["root", "unshare", "ip"];
const ISOLATED = [
  "unshare",
  "--net",
  "sh",
  "-ec",
  'PATH=$PATH:/sbin; ip link set lo up; exec "$@"',
];
const startIsolated = (argv, options) => start([...ISOLATED, "sh", ...argv], options);

const netFile = ({ pid }, name) => Deno.readTextFileSync(`/proc/${pid}/net/${name}`);
const netOf = (pid) => Deno.readLinkSync(`/proc/${pid}/ns/net`);

const sockets = (process, protocol) =>
  [protocol, `${protocol}6`]
    .flatMap((table) => netFile(process, table).split("\n").slice(1, -1))
    .map((row) => row.trim().split(/\s+/))
    .map(([, local, , state]) => ({ port: parseInt(local.split(":")[1], 16), state }));

const listening = (process) =>
  sockets(process, "tcp").filter(({ state }) => state === "0A").map(({ port }) => port).sort();

const descriptors = ({ pid }) => [...Deno.readDirSync(`/proc/${pid}/fd`)].length;

// Its log may be blocked, so a port or a datagram is the sign.
async function hasStarted(process) {
  await eventually(() => {
    assert(process.running, process.stderr);
    if (netOf(process.pid) === netOf("self")) return false;
    return listening(process).length + sockets(process, "udp").length > 0 ||
      /^Udp: [0 ]*[1-9]/m.test(netFile(process, "snmp"));
  });
  // The runtime starts to act on SIGUSR1 after half a second.
  await delay(1000);
}

async function survivesSignals(argv, { args = [], env, files = {}, ports }) {
  using folder = scratchFolder();
  for (const file in files) folder.write(file, files[file]);
  await using process = startIsolated([...argv, ...args], { cwd: folder.root, env });
  await hasStarted(process);
  const before = descriptors(process);
  for (const count of [1, 200]) {
    for (let i = 0; i < count; i++) {
      process.signal("SIGUSR1");
      await delay(1);
    }
    await delay(200);
    await eventually(() => assert.deepEqual(listening(process), ports));
  }
  await eventually(() => assert(descriptors(process) <= before + 2, "descriptors leak"));
  // Only a live event loop gives a clean exit.
  process.signal("SIGTERM");
  await eventually(() => !process.running);
  const { code, stderr } = await process.ended();
  assert.equal(code, 0, stderr);
  assert.doesNotMatch(stderr, /debugger|inspect/i);
}

for (const program of PROGRAMS) {
  const title = [program.name, program.args?.[0].replace(/^-.*/, "")].filter(Boolean).join(" ");
  testNeeding(NEEDS, `SIGUSR1 leaves no debugger in ${title}`, async () => {
    const ways = [[bin(program.name)], fromSource(program.entry)]
      .flatMap((argv) => [argv, [...BLOCKED_STDERR, ...argv]]);
    const results = await Promise.allSettled(ways.map((argv) => survivesSignals(argv, program)));
    results.forEach(({ reason }, i) => {
      if (reason) throw new Error(`run as: ${ways[i].join(" ")}`, { cause: reason });
    });
  });
}

// When this fails, the runtime has changed, and lib/os/process/debugger.ts may no longer be needed.
testNeeding(NEEDS, "SIGUSR1 does open a debugger in an unguarded script", async () => {
  using folder = scratchFolder();
  const script = folder.write(
    "bare.js",
    `Deno.addSignalListener("SIGUSR1", () => {});
    Deno.listen({ hostname: "127.0.0.1", port: 1000 }).accept();`,
  );
  await using process = startIsolated([Deno.execPath(), "run", "-A", script]);
  await hasStarted(process);
  await eventually(() => {
    process.signal("SIGUSR1");
    assert.deepEqual(listening(process), [1000, 9229]);
  });
});
