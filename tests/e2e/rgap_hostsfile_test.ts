import assert from "node:assert/strict";
import { PSK } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { AS_NOBODY, bin, fromSource, run } from "../support/process.ts";
import { receiptFor } from "../support/proxies.ts";
import { startListener } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const hostsfile = (filename, spec) => ({
  kind: "hostsfile",
  spec: { interval: "1h", filename, mappings: [{ group: 1000, hostname: "web" }], ...spec },
});
const holds = (path, text) => eventually(() => assert.equal(Deno.readTextFileSync(path), text));

Deno.test("the file is sorted, follows changes promptly, and falls back when nobody is up", async () => {
  await using listener = await startListener({
    outputs: [hostsfile("hosts", {
      mappings: [{ group: 1000, hostname: "web", fallback_addresses: ["127.9.9.9"] }],
      prepend_lines: ["# top", ""],
      append_lines: ["# end"],
    })],
  });
  const file = listener.folder.path("hosts");
  await holds(file, "# top\n\n127.9.9.9 web # fallback address used!\n# end\n");
  await listener.announce("127.0.0.10", "fd00::1", "127.0.0.9", { address: "127.0.0.9", port: 80 });
  await holds(file, "# top\n\n127.0.0.9 web\n127.0.0.10 web\nfd00::1 web\n# end\n");
  await listener.announce({ address: "127.0.0.10", state: "draining" }, {
    address: "fd00::1",
    state: "left",
  });
  await holds(file, "# top\n\n127.0.0.9 web\n# end\n");
});

Deno.test("nothing is written until all its groups are ready", async () => {
  const mappings = [{ group: 1000, hostname: "web" }, { group: 2, hostname: "db" }];
  const slow = (readiness_delay) => ({
    groups: [{ id: 2, psk: PSK, expire: "1s", readiness_delay }],
  });
  await using listener = await startListener({
    ...slow("1h"),
    outputs: [hostsfile("hosts", { mappings, interval: "20ms" })],
  });
  await listener.announce("127.0.0.1");
  await delay(300);
  assert.throws(() => listener.folder.read("hosts"), Deno.errors.NotFound);
  await listener.reload(slow("1ms"));
  await holds(listener.folder.path("hosts"), "127.0.0.1 web\n");
});

testNeeding(
  ["root"],
  "it is replaced through a symlink, keeping mode and owner, and only if it differs",
  async () => {
    using folder = scratchFolder();
    const real = folder.write("real/hosts", "old", 0o640);
    Deno.chownSync(real, 65534, 65534);
    folder.write("etc/other", "");
    Deno.symlinkSync("../real/hosts", folder.path("etc/hosts"));
    using reader = Deno.openSync(real);
    await using listener = await startListener({
      outputs: [hostsfile(folder.path("etc/hosts"), { interval: "30ms" })],
    });
    await listener.announce("127.0.0.1");
    await holds(real, "127.0.0.1 web\n");
    const { mode, uid, gid, ino, mtime } = Deno.statSync(real);
    assert.deepEqual([mode & 0o777, uid, gid, reader.statSync().size], [0o640, 65534, 65534, 3]);

    await listener.announce({ address: "127.0.0.1", weight: 5 });
    await delay(400);
    assert.deepEqual([Deno.statSync(real).ino, Deno.statSync(real).mtime], [ino, mtime]);
    Deno.writeTextFileSync(real, "edited");
    await holds(real, "127.0.0.1 web\n");
  },
);

testNeeding(["root", "unshare"], "a bind-mounted file is written in place", async () => {
  using folder = scratchFolder();
  const outside = folder.write("outside", "a long first version of the file\n");
  const inside = folder.write("etc/hosts", "");
  const argv = [
    "unshare",
    "-m",
    "sh",
    "-c",
    `mount --bind ${outside} ${inside} && exec "$@"`,
    "-",
    bin("rgap"),
  ];
  await using listener = await startListener({ argv, outputs: [hostsfile(inside)] });
  await listener.announce("127.0.0.1");
  await holds(outside, "127.0.0.1 web\n");
  assert.deepEqual([...Deno.readDirSync(folder.path("etc"))].map(({ name }) => name), ["hosts"]);
});

testNeeding(["root", "setpriv"], "a file in a read-only folder is written in place", async () => {
  using folder = scratchFolder();
  const file = folder.write("hosts", "");
  Deno.chmodSync(file, 0o666);
  await using listener = await startListener({
    argv: [...AS_NOBODY, bin("rgap")],
    outputs: [hostsfile(file)],
  });
  await listener.announce("127.0.0.1");
  await holds(file, "127.0.0.1 web\n");
});

Deno.test("a file that cannot be written is logged once, stops no other output, and recovers", async () => {
  await using listener = await startListener({
    outputs: [hostsfile("later/hosts", { interval: "30ms" }), hostsfile("hosts")],
  });
  await listener.announce("127.0.0.1");
  await holds(listener.folder.path("hosts"), "127.0.0.1 web\n");
  await listener.logged("error: hostsfile: cannot write later/hosts: no such file or directory");
  Deno.mkdirSync(listener.folder.path("later"));
  await listener.logged("hostsfile: wrote later/hosts");
  assert.equal(await listener.metric('rgap_output_errors_total{kind="hostsfile"}'), 1);
});

Deno.test("aliases, comments, blocks of YAML and empty items give the Go rgap's file", async () => {
  await using listener = await startListener({
    outputs: [hostsfile("hosts", {
      mappings: [
        { group: 1000, hostname: "a a.example\tb # ours" },
        null,
        { group: 2, hostname: "c d\n", fallback_addresses: [null, "fe80::1%eth0"] },
      ],
      prepend_lines: ["# one\n# two\n"],
      append_lines: ["# end\r\n"],
    })],
    groups: [{ id: 2, psk: PSK, expire: "1s" }],
  });
  await listener.announce("127.0.0.1");
  await holds(
    listener.folder.path("hosts"),
    "# one\n# two\n127.0.0.1 a a.example\tb # ours\n" +
      "fe80::1%eth0 c d # fallback address used!\n# end\n",
  );
});

Deno.test("a path that the listener could never write is refused at the start and in a reload", async () => {
  await using listener = await startListener({ outputs: [hostsfile("/dev/null")] });
  const { folder } = listener;
  Deno.symlinkSync("/dev/shm", folder.path("memory"));
  Deno.symlinkSync("/dev/shm/rgap-test-hosts", folder.path("link"));
  const refusal = /outputs\[2\]: cannot use .* use a folder under \/run/;
  for (const path of ["/dev/shm/rgap-test-hosts", "memory/not/yet", "link", "/dev/stdout"]) {
    assert.match(await listener.reload({ outputs: [hostsfile(path)] }), refusal);
    for (const rgap of [[bin("rgap")], ...path === "link" ? [fromSource("mod.ts")] : []]) {
      const { code, stderr } = await run([...rgap, "listener", "-c", "rgap.yaml"], {
        cwd: folder.root,
      });
      assert.equal(code, 1);
      assert.match(stderr, refusal);
    }
  }
});

Deno.test("receipts wait for the file, and each mapping has its own match and prefer", async () => {
  const mappings = [
    { group: 1000, hostname: "web", prefer: { zone: "a" } },
    { group: 1000, hostname: "canary", match: { track: "canary" } },
  ];
  await using listener = await startListener({
    outputs: [hostsfile("etc/hosts", { mappings, interval: "30ms", drain_for: "0" })],
  });
  const near = { address: "127.0.2.1", port: 80, labels: { zone: "a" } };
  const says = (fields, text) =>
    eventually(async () => assert.equal(await receiptFor(listener, fields), text));
  await listener.announce({ address: "127.0.2.2", labels: { track: "canary" } }, {
    ...near,
    port: 81,
  });
  await says(near, "the hosts file is not written yet");
  Deno.mkdirSync(listener.folder.path("etc"));
  await says(near, "serving");
  assert.equal(listener.folder.read("etc/hosts"), "127.0.2.1 web\n127.0.2.2 canary\n");
  await says({ ...near, state: "draining" }, "the hosts file still has its address");
  await listener.announce({ ...near, port: 81, state: "left" });
  await says({ ...near, state: "draining" }, "idle");
  assert.equal(listener.folder.read("etc/hosts"), "127.0.2.2 web\n127.0.2.2 canary\n");
});
