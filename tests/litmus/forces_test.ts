import assert from "node:assert/strict";
import { decodeSettings } from "../../lib/litmus/config/settings.ts";
import { Forces } from "../../lib/litmus/forces.ts";
import { authorize } from "../../lib/litmus/rest/admin.ts";
import { manualClock, memoryLog } from "../support/fakes.ts";
import { output } from "../support/process.ts";
import { scratchFolder } from "../support/scratch.ts";
import { delay } from "../support/wait.ts";

function setUp() {
  const [folder, clock, log] = [scratchFolder(), manualClock(), memoryLog()];
  return { ...folder, clock, log, forces: new Forces(folder.path("data"), clock, log) };
}

Deno.test("down beats up beats health, and global beats service within a kind", async () => {
  using t = setUp();
  const order = ["down", "up", "health"].flatMap((kind) => [["global", kind], ["web", kind]]);
  await Promise.all(order.map(([name, kind]) => t.forces.create(name, kind, `${name} ${kind}`)));
  for (const [name, kind] of order) {
    assert.equal((await t.forces.on("web")).lines[0], `${name} ${kind}`);
    assert.equal(await t.forces.delete(name, kind), true);
  }
  assert.deepEqual([await t.forces.on("web"), await t.forces.delete("web", "up")], [
    undefined,
    false,
  ]);
});

Deno.test("a reason stays one line, and the last of many writes wins whole", async () => {
  using t = setUp();
  await Promise.all([1, 2, 30].map((n) => t.forces.create("web", "health", "a\r\n99\x1b[0m", n)));
  assert.equal(t.read("data/web_health"), "a 99 [0m\n30\n");
  assert.deepEqual([...Deno.readDirSync(t.path("data"))].map(({ name }) => name), ["web_health"]);
});

Deno.test("a health file counts however it was saved", async () => {
  using t = setUp();
  for (
    const [contents, health] of [
      ["30", 30],
      ["\ufeffdeploy 5\r\n 30 \r\n\r\n", 30],
      [Uint8Array.of(0xff, 0xfe, 0x33, 0, 0x30, 0, 0x0d, 0, 0x0a, 0), 30],
      [Uint8Array.of(0x63, 0xe9, 0x0a, 0x33, 0x30), 30],
      ["why\n250\n", 100],
      ["why\n-4\n", 0],
      ["", 0],
    ]
  ) {
    t.write("data/web_health", contents);
    assert.equal((await t.forces.on("web")).health, health);
  }
  t.write("data/web_health", "why  \r\n30 \r\n");
  assert.deepEqual((await t.forces.on("web")).lines, ["why", "30"]);
  assert.match(t.log.lines.join(), /web_health has no number on its last line, so it forces 0/);
});

Deno.test("a pipe under a force's name counts, and blocks nothing", async () => {
  using t = setUp();
  Deno.mkdirSync(t.path("data"));
  await output(["mkfifo", t.path("data/web_down")]);
  assert.equal((await t.forces.on("web")).kind, "down");
});

Deno.test("a force stays while its folder or its link gives errors, and goes with its file", async () => {
  for (const broken of ["data", "target"]) {
    using t = setUp();
    Deno.mkdirSync(t.path("data"));
    Deno.symlinkSync(t.write("target/down", "deploy"), t.path("data/web_down"));
    const force = await t.forces.on("web");
    // A link to itself gives an error even to root.
    Deno.renameSync(t.path(broken), t.path("aside"));
    Deno.symlinkSync(broken, t.path(broken));
    for (let i = 0; i < 3; i++) {
      assert.deepEqual([await t.forces.on("web"), await t.forces.on("api")], [force, undefined]);
      t.clock.advance(5000);
    }
    assert.match(t.log.lines.join(), /cannot see forces in .*last seen there stay in effect/);
    Deno.removeSync(t.path(broken));
    assert.equal(await t.forces.on("web"), undefined);
  }
});

Deno.test("a name that gives errors neither hides another force nor keeps it", async () => {
  using t = setUp();
  t.write("data/web_up", "");
  Deno.symlinkSync("global_down", t.path("data/global_down"));
  assert.equal((await t.forces.on("web")).kind, "up");
  Deno.removeSync(t.path("data/web_up"));
  assert.equal(await t.forces.on("web"), undefined);
});

Deno.test("a new file counts at once, however long the folder has been still", async () => {
  using t = setUp();
  const idle = async () => {
    for (let i = 0; i < 3; i++) {
      assert.equal(await t.forces.on("web"), undefined);
      t.clock.advance(5000);
    }
    // A look straight after another takes the quick way.
    await t.forces.on("web");
    // The file system's clock is the real one.
    await delay(25);
  };
  for (const made of ["data/web_up", "data/global_down"]) {
    await idle();
    t.write(made, "");
    assert(await t.forces.on("web"));
    Deno.removeSync(t.path(made));
  }
  Deno.symlinkSync(t.path("elsewhere"), t.path("data/web_down"));
  await idle();
  t.write("elsewhere", "");
  assert.equal((await t.forces.on("web")).kind, "down");
});

Deno.test("a folder's time is trusted sooner where it has fractions of a second", async () => {
  for (const [mtime, isSoon] of [[1000.25, true], [1000, false]]) {
    using t = setUp();
    Deno.mkdirSync(t.path("data"));
    Deno.utimeSync(t.path("data"), mtime, mtime);
    // An answer that needs no look at the files is not a promise.
    const isTrustedAfter = async (ms) => {
      t.clock.advance(ms);
      await t.forces.on("web"), await t.forces.on("web");
      const answer = t.forces.on("web");
      return await answer === answer;
    };
    const trusted = [
      await isTrustedAfter(0),
      await isTrustedAfter(100),
      await isTrustedAfter(2100),
    ];
    assert.deepEqual(trusted, [false, isSoon, true]);
  }
});

Deno.test("by default only loopback and private addresses may force", () => {
  const may = (peer, statements = []) => {
    try {
      authorize({ peer, headers: new Map() }, decodeSettings(statements).adminAllow);
      return true;
    } catch (error) {
      assert.match(error.message, /admin_allow/);
      return false;
    }
  };
  const inside = ["127.0.0.9", "::1", "::ffff:10.1.2.3", "172.31.0.1", "192.168.9.9", "fd00::1"];
  const outside = ["172.32.0.1", "192.0.2.1", "::ffff:192.0.2.1", "2001:db8::1", "fe80::1%2"];
  assert.deepEqual([...inside, ...outside].filter((peer) => may(peer)), inside);
  const only = (value) => [{ key: "admin_allow", value }];
  assert.deepEqual([...inside, ...outside].filter((peer) => may(peer, only("192.0.2.1"))), [
    "192.0.2.1",
    "::ffff:192.0.2.1",
  ]);
  assert.equal(may("127.0.0.1", only([])), false);
});

Deno.test("a web page may not force, even under a rebound name, and a script may by any name", () => {
  const may = (headers) => {
    try {
      authorize(
        { peer: "::1", headers: new Map(Object.entries(headers)) },
        decodeSettings([]).adminAllow,
      );
      return true;
    } catch (error) {
      assert.match(error.message, /web page/);
      return false;
    }
  };
  const at = (host) => ({ host, origin: `http://${host}` });
  const scripts = [{ host: "alias.example" }, at("127.0.0.1:9292"), at(`${Deno.hostname()}:9292`)];
  const pages = [
    at("evil.test:9292"),
    { host: "127.0.0.1:9292", origin: "http://127.0.0.1:80" },
    { host: "127.0.0.1", origin: "null" },
    { origin: "null" },
  ];
  assert.deepEqual([...scripts, ...pages].filter(may), scripts);
});
