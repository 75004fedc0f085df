// Full disks, hung mounts, and a standard error that takes nothing.
import "./support/isolated.ts";
import assert from "node:assert/strict";
import { residentMiB } from "../../scripts/bench/usage.ts";
import { datagram, nthAddress, sendUdp } from "../support/datagrams.ts";
import { startHapgent } from "../support/hapgent.ts";
import { constantService, litmusHost } from "../support/litmus.ts";
import { bin, output, run, start } from "../support/process.ts";
import { startListener } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { BLOCKED_STDERR, CLOSED_STDERR } from "../support/stderr.ts";
import { eventually } from "../support/wait.ts";
import { hungMount } from "./support/hung_mount.ts";
import { MEMBERS, startSite } from "./support/site.ts";

const hostsfile = (filename) => ({
  kind: "hostsfile",
  spec: { filename, interval: "200ms", mappings: [{ group: 1000, hostname: "web" }] },
});
const hostsText = (members) => members.map((member) => `${member} web\n`).join("");

/** Mounts a small disk on a folder. Use with `await using`. */
async function smallDisk(path) {
  Deno.mkdirSync(path, { recursive: true });
  await output(["mount", "-t", "tmpfs", "-o", "size=64k", "none", path]);
  return {
    fill: () => assert.rejects(Deno.writeFile(`${path}/filler`, new Uint8Array(1 << 20)), /space/),
    free: () => Deno.remove(`${path}/filler`),
    [Symbol.asyncDispose]: () => output(["umount", "--lazy", path]),
  };
}

Deno.test("a full disk keeps the old hosts file whole, and stops no other output", async () => {
  using folder = scratchFolder();
  await using disk = await smallDisk(folder.root);
  const outputs = [hostsfile(folder.path("hosts"))];
  await using site = await startSite({ listener: (i) => i === 0 ? { outputs } : {} });
  const { listener } = site.balancers[0];
  await eventually(() => folder.read("hosts") === hostsText(MEMBERS));
  await disk.fill();
  await site.backends[0].agent.stop();
  await site.allServe(MEMBERS.slice(1));
  await listener.logged(/error: hostsfile: cannot write .*: no space left on device/);
  assert.equal(folder.read("hosts"), hostsText(MEMBERS));
  assert.equal(await output(["ls", "-A", folder.root]), "filler\nhosts\n");
  await disk.free();
  await eventually(() => folder.read("hosts") === hostsText(MEMBERS.slice(1)));
  assert.equal(listener.stderr.split("no space left").length - 1, 1);
});

Deno.test("on a full disk litmus refuses a force, keeps the old one, and can lift it", async () => {
  await using host = litmusHost(constantService("web", 80));
  await using disk = await smallDisk(host.folder.path("data"));
  await host.litmus();
  const force = (...words) => host.run("litmusctl", "force", ...words);
  assert.equal((await force("health", "30", "web", "-r", "slow")).code, 0);
  await disk.fill();
  for (const words of [["health", "10", "web"], ["down", "web"]]) {
    const { code, stdout, stderr } = await force(...words, "-r", "deploy");
    assert.notEqual(code, 0);
    assert.match(stdout + stderr, /no space left on device/);
    assert.equal(await host.health("web"), 30);
  }
  assert.equal((await force("health", "web", "-d")).code, 0);
  assert.equal(await host.health("web"), 80);
});

Deno.test("a hung mount under a running listener is logged, and members still come", async () => {
  using disk = scratchFolder();
  await using listener = await startListener({ outputs: [hostsfile(disk.path("hosts"))] });
  {
    await using _hosts = await hungMount(disk.root);
    await using _config = await hungMount(listener.folder.root);
    // More reloads than the runtime has threads.
    for (let count = 1; count <= 40; count++) {
      listener.signal("SIGHUP");
      await listener.logged(/reload failed.*no answer within 5 s; is its mount hung/, count);
    }
    await listener.logged(/cannot write .*hosts: no answer within 5 s; still waiting/);
    await listener.announce(...MEMBERS);
  }
  await eventually(() => disk.read("hosts") === hostsText(MEMBERS));
  listener.signal("SIGHUP");
  await listener.logged("reloaded");
});

Deno.test("a hung mount under hapgent is logged, and signals still set the reply", async () => {
  await using hapgent = await startHapgent({ status: "UP" });
  {
    await using _mount = await hungMount(hapgent.folder.path("etc"));
    hapgent.signal("SIGHUP");
    await hapgent.process.logged("is its mount hung?");
    assert.equal(await hapgent.ask(), "UP\n");
    hapgent.signal("SIGUSR2");
    await hapgent.replies("DOWN\n");
    await hapgent.process.logged(/saving .*: no answer within 5 s; still waiting/);
  }
  hapgent.signal("SIGUSR2");
  await hapgent.saved({ status: "DOWN" });
});

Deno.test("a program that starts on a hung mount says so", async () => {
  await using stack = new AsyncDisposableStack();
  // A mount each: one that waits behind another's lookup could not even be killed.
  const hungFile = async () => {
    const folder = stack.use(scratchFolder());
    stack.use(await hungMount(folder.root));
    return folder.path("file");
  };
  await using hapgent = start([bin("hapgent")], {
    env: { HAPGENT_IP: "127.0.0.1", HAPGENT_STATE_FILE: await hungFile() },
  });
  const config = { listen: ["127.0.0.1:8271"], outputs: [hostsfile(await hungFile())] };
  const writer = stack.use(scratchFolder()).write("rgap.yaml", JSON.stringify(config));
  await using listener = start([bin("rgap"), "listener", "-c", writer]);
  const results = await Promise.all([
    ["rgap", "listener", "-c"],
    ["rgap", "agent", "-a127.0.0.2", "-d127.0.0.1:8271", "--psk-file"],
    ["litmus", "--config"],
  ].map(async ([name, ...args]) => run([bin(name), ...args, await hungFile()])));
  for (const { code, stderr } of results) {
    assert.match(stderr, /^\w+: .*cannot read .*: no answer within 5 s; is its mount hung\?\n$/);
    assert.equal(code, 1);
  }
  await hapgent.logged("is its mount hung?");
  assert.equal(await output([bin("hapgent"), "probe", "127.0.0.1:9777"]), "FAIL\n");
  await listener.logged("no answer within 5 s");
});

const FULL_STDERR = ["sh", "-c", 'exec "$@" 2>/dev/full', "sh"];
const NO_STDERR = ["sh", "-c", 'exec "$@" 2>&-', "sh"];
const BAD_STDERRS = {
  blocked: BLOCKED_STDERR,
  "a pipe with no reader": CLOSED_STDERR,
  "on a full disk": FULL_STDERR,
  closed: NO_STDERR,
};

for (const [how, wrapper] of Object.entries(BAD_STDERRS)) {
  Deno.test(`with a standard error that is ${how}, agents and listeners work and stop`, async () => {
    const rgap = [...wrapper, bin("rgap")];
    await using site = await startSite({
      listener: () => ({ rgap, isMute: true }),
      agent: () => ({ rgap, flags: ["--leave-on-exit"] }),
    });
    const { listener, address } = site.balancers[0];
    if (how === "blocked") await overflowLog(listener, address);
    assert.equal((await site.backends[0].agent.stop()).code, 0);
    await site.allServe(MEMBERS.slice(1));
    assert.equal((await listener.stop()).code, 0);
  });
}

// Makes events worth some 60 MB of log lines, against a queue of 8 MiB.
async function overflowLog(listener, address) {
  await Deno.writeTextFile(
    listener.folder.path("rgap.yaml"),
    listener.folder.read("rgap.yaml")
      .replace('{"kind":"eventlog"}', Array(100).fill('{"kind":"eventlog"}').join()),
  );
  listener.signal("SIGHUP");
  const joins = () => listener.metric('rgap_joins_total{group="1000"}');
  const sizes = [];
  for (let round = 0; round < 60; round++) {
    const wanted = await joins() + 50;
    const lot = (state) =>
      Array.from({ length: 50 }, (_, n) => datagram({ address: nthAddress(n), state }));
    await eventually(
      async () => (await sendUdp(8271, lot("draining"), address), await joins() >= wanted),
    );
    await eventually(async () => {
      await sendUdp(8271, lot("left"), address);
      return (await listener.members()).length === MEMBERS.length;
    });
    sizes.push(residentMiB(listener.pid) | 0);
  }
  console.log(`${sizes[0]} MiB at first, ${sizes[29]} half way, and ${sizes[59]} at the end`);
  assert(sizes[59] < sizes[29] + 15);
}
