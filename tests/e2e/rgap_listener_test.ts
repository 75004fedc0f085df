import assert from "node:assert/strict";
import { healthEndpoint } from "../support/agent.ts";
import { datagram, OTHER_PSK, PSK, sendUdp } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, output, run } from "../support/process.ts";
import { dig, startAgent, startListener, WAYS } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { delay, eventually } from "../support/wait.ts";

const LEFT = /has left/;

for (const [way, argv] of Object.entries(WAYS)) {
  testNeeding(
    ["dig"],
    `${way}: agents join over both families, answer in DNS, and expire`,
    async () => {
      const [port, dnsPort] = [freePort(), freePort()];
      await using listener = await startListener({
        argv,
        port,
        listen: [`:${port}`],
        group: { expire: "3s" },
        outputs: [
          {
            kind: "dns",
            spec: { bind_address: `127.0.0.1:${dnsPort}`, mappings: { web: { group: 1000 } } },
          },
          { kind: "log", spec: { interval: "300ms" } },
        ],
      });
      await using one = startAgent(`localhost:${port}`, "127.1.2.3", ["-i", "200ms"], {
        rgap: argv,
      });
      await using two = startAgent(`[::1]:${port}`, "fd00::2", ["-i200ms"], { rgap: argv });
      await listener.logged("eventlog: host 127.1.2.3 has joined group 1000\n");
      await listener.logged("eventlog: host fd00::2 has joined group 1000\n");
      await listener.logged(
        /log: group 1000 is ready, with 2 members\n.* 127\.1\.2\.3 expires at 2/,
      );
      assert.deepEqual((await dig(dnsPort, "web")).data, ["127.1.2.3"]);
      assert.deepEqual((await dig(dnsPort, "web", "AAAA", "+tcp")).data, ["fd00::2"]);

      assert.equal((await one.stop("SIGINT")).code, 0);
      await listener.logged("eventlog: host 127.1.2.3 has left group 1000\n");
      assert.deepEqual(await listener.addresses(), ["fd00::2"]);
      assert.deepEqual([(await two.stop()).code, (await listener.stop()).code], [0, 0]);
      assert.ok(
        listener.stderr.split("\n").slice(0, -1).every((line) => line.startsWith("RGAP: ")),
      );
      assert.ok(!(listener.stderr + one.stderr).includes(PSK));
    },
  );

  Deno.test(`${way}: forged, stale, future, replayed and misshapen datagrams change nothing`, async () => {
    await using listener = await startListener({ argv, group: { clock_skew: "2m" } });
    const nowUs = Date.now() * 1000;
    await listener.announce({ address: "127.0.0.1", timestampUs: nowUs });
    const [before] = await listener.members();
    const address = "127.0.0.2";
    const padded = (size) =>
      Uint8Array.from({ length: size }, (_, i) => datagram({ address, port: 1 })[i] ?? 0);
    const bad = {
      signature: [
        datagram({ address, psk: OTHER_PSK }),
        datagram({ address: "127.0.0.1", state: "left", psk: OTHER_PSK }),
      ],
      stale: [datagram({ address, timestampUs: nowUs - 180e6 })],
      future: [datagram({ address, timestampUs: nowUs + 240e6 })],
      replayed: [datagram({ address: "127.0.0.1", state: "left", timestampUs: nowUs - 1 })],
      duplicate: [datagram({ address: "127.0.0.1", timestampUs: nowUs })],
      unknown_group: [datagram({ address, group: 1001 })],
      version: [datagram({ address, version: 0 })],
      state: [datagram({ address, state: 9 })],
      size: [0, 1, 69, 71, 1400].map(padded),
    };
    await sendUdp(listener.port, Object.values(bad).flat());
    for (const [reason, { length }] of Object.entries(bad)) {
      await eventually(async () => assert.equal(await listener.dropped(reason), length, reason));
    }
    const [after, ...others] = await listener.members();
    assert.deepEqual(others, []);
    assert.ok(Math.abs(Date.parse(after.expires_at) - Date.parse(before.expires_at)) < 50);
    await listener.logged(
      /dropped a datagram from 127\.0\.0\.1:\d+ for 127\.0\.0\.2 in group 1000: clock \d+ s ahead/,
    );
  });
}

Deno.test("the log prefix comes from its flag or its variable", async () => {
  const env = { RGAP_LOG_PREFIX: "env> " };
  await using byVariable = await startListener({ env });
  await using byFlag = await startListener({ env, argv: [bin("rgap"), "--log-prefix", ""] });
  assert.match(byVariable.stderr, /^env> \d{4}-/);
  assert.match(byFlag.stderr, /^\d{4}-/);
});

Deno.test("durations past 24.8 days neither fire at once nor spin", async () => {
  await using listener = await startListener({
    group: { expire: "1000h", readiness_delay: "1000h" },
    outputs: [{ kind: "log", spec: { interval: "1000h" } }],
  });
  await using _agent = startAgent(listener.dst, "127.0.0.1", ["-i", "1000h"]);
  await listener.logged("has joined");
  await delay(700);
  assert.equal(await listener.metric("rgap_announcements_total"), 1);
  assert.equal(await listener.text("/healthz"), "not ready: group 1000\n");
  assert.doesNotMatch(listener.stderr, /has left| log: /);
});

Deno.test("max_members refuses newcomers, with a warning", async () => {
  await using listener = await startListener({ group: { max_members: 1 } });
  await listener.announce("127.0.0.1");
  await sendUdp(listener.port, [datagram({ address: "127.0.0.2" })]);
  await listener.logged(/warning: .*127\.0\.0\.2.*max_members/);
  assert.deepEqual(await listener.addresses(), ["127.0.0.1"]);
});

testNeeding(["dig", "ss"], "a reload keeps members, readiness and unchanged sockets", async () => {
  const [dnsPort, extraPort] = [freePort(), freePort()];
  const dns = (
    name,
  ) => [{
    kind: "dns",
    spec: { bind_address: `127.0.0.1:${dnsPort}`, mappings: { [name]: { group: 1000 } } },
  }];
  await using listener = await startListener({ outputs: dns("old") });
  const sockets = async () =>
    (await output(["ss", "-HOtulnpe"])).split("\n").filter((line) =>
      line.includes(`pid=${listener.pid},`)
    )
      .map((line) => /ino:\d+/.exec(line)[0]).sort();
  await listener.announce("127.0.0.1");
  const before = await sockets();
  assert.equal(before.length, 4);

  const changes = { outputs: dns("new"), group: { readiness_delay: "1h" } };
  assert.match(
    await listener.reload({ ...changes, listen: [listener.dst, `127.0.0.1:${extraPort}`] }),
    /^reloaded/,
  );
  assert.deepEqual((await dig(dnsPort, "new")).data, ["127.0.0.1"]);
  assert.equal((await dig(dnsPort, "old")).status, "SERVFAIL");
  await sendUdp(extraPort, [datagram({ address: "127.0.0.2" })]);
  await listener.logged("127.0.0.2 has joined");

  await listener.reload(changes);
  assert.deepEqual(await sockets(), before);
  assert.equal(listener.stderr.split("has joined").length, 3);
  assert.doesNotMatch(listener.stderr, LEFT);
});

testNeeding(
  ["dig"],
  "a bad reload leaves the old config running, and nothing half-made",
  async () => {
    const [dnsPort, newPort] = [freePort(), freePort()];
    using taken = Deno.listen({ hostname: "127.0.0.1", port: freePort() });
    const dns = (port) => ({
      kind: "dns",
      spec: { bind_address: `127.0.0.1:${port}`, mappings: { web: { group: 1000 } } },
    });
    await using listener = await startListener({ outputs: [dns(dnsPort)] });
    await listener.announce("127.0.0.1");
    for (
      const [changes, cause] of [
        ["", /listen: expected at least one address/],
        ["listen: [", /invalid YAML/],
        [{ group: { expire: "never" } }, /groups\[0\]\.expire/],
        [
          { group: { psk: OTHER_PSK }, outputs: [dns(newPort), dns(taken.addr.port)] },
          /address already in use/,
        ],
        [
          { outputs: [{ kind: "command", spec: { command: ["true"] } }] },
          /run programs.*a restart is required/,
        ],
        [
          { outputs: [{ kind: "hostsfile", spec: { filename: "hosts" } }] },
          /write in.*a restart is required/,
        ],
      ]
    ) assert.match(await listener.reload(changes), new RegExp(`^reload failed.*${cause.source}`));
    await listener.announce("127.0.0.2");
    assert.deepEqual((await dig(dnsPort, "web")).data, ["127.0.0.1", "127.0.0.2"]);
    Deno.listen({ hostname: "127.0.0.1", port: newPort }).close();
  },
);

Deno.test("a key is rotated on a live fleet by reloads alone, with no leave", async () => {
  using keys = scratchFolder();
  const [accepted, signing] = [keys.write("accepted", PSK), keys.write("signing", PSK)];
  await using listener = await startListener({
    group: { psk: null, psk_file: accepted, expire: "3s" },
  });
  const agent = (address) =>
    startAgent(listener.dst, address, ["-i100ms"], { env: { RGAP_PSK_FILE: signing } });
  await using one = agent("127.0.0.1");
  await using two = agent("127.0.0.2");
  await listener.logged("has joined", 2);

  keys.write("accepted", `${PSK}\n${OTHER_PSK}\n`);
  await listener.reload();
  keys.write("signing", "oops");
  one.signal("SIGHUP");
  await one.logged(/reload failed.*line 1/);
  keys.write("signing", OTHER_PSK);
  for (const each of [one, two]) {
    each.signal("SIGHUP");
    await each.logged("reloaded the key");
  }
  const heard = await listener.metric("rgap_announcements_total");
  await eventually(async () => await listener.metric("rgap_announcements_total") > heard + 4);
  keys.write("accepted", OTHER_PSK);
  await listener.reload();

  await delay(3500);
  assert.doesNotMatch(listener.stderr, LEFT);
  assert.equal(await listener.dropped("signature"), 0);
  await sendUdp(listener.port, [datagram({ address: "127.0.0.3" })]);
  await listener.logged("signature matches no key");
});

Deno.test("a listener paused past the expiry loses only those that really stopped", async () => {
  await using listener = await startListener({ group: { expire: "2s" } });
  await using _agent = startAgent(listener.dst, "127.0.0.1", ["-i100ms"]);
  await listener.logged("has joined");
  await listener.announce("127.0.0.2");
  await listener.logged("127.0.0.2 has joined");
  listener.signal("SIGSTOP");
  await delay(2500);
  listener.signal("SIGCONT");
  await listener.logged("127.0.0.2 has left");
  assert.doesNotMatch(listener.stderr, /127\.0\.0\.1 has left/);
});

Deno.test("a reload that makes an output name an undefined group is refused; a start only warns", async () => {
  const log = (group) => ({ kind: "eventlog", spec: { only_groups: [group] } });
  await using listener = await startListener({ outputs: [log(7)] });
  await listener.logged("group 7 is not defined, so it stays empty");
  await listener.announce("127.0.0.1");
  assert.match(await listener.reload(), /^reloaded/);
  for (
    const typo of [{ outputs: [log(7), log("wbe")] }, { group: { id: 100 }, outputs: [log(1000)] }]
  ) {
    assert.match(
      await listener.reload(typo),
      /reload failed.*only_groups\[0\]: group (wbe|1000) is not/,
    );
    assert.deepEqual(await listener.addresses(), ["127.0.0.1"]);
  }
  const check = (...flags) =>
    run([bin("rgap"), "check", "-c", listener.folder.path("rgap.yaml"), ...flags]);
  assert.deepEqual([(await check()).code, (await check("--strict")).code], [0, 1]);
});

Deno.test("a group's name works wherever its number does, and the log shows it", async () => {
  const outputs = [{ kind: "log", spec: { interval: "50ms" } }];
  await using listener = await startListener({ group: { id: "web" }, outputs });
  const reason = 'check "db" failed';
  const member = { address: "127.0.0.1", group: 0x4b5e57f6eb2f42b9n, name: "web-1" };
  await listener.announce(member);
  await listener.logged("group web is ready, with 1 member");
  await listener.announce({ ...member, state: "failing", reason });
  await listener.logged(`host 127.0.0.1 has left group web (web-1), and is failing: ${reason}`);
  assert.equal(
    await listener.metric(`rgap_leaves_total{group="${member.group}",reason="failing"}`),
    1,
  );
});

Deno.test("agents of all three versions share a group, and only one of them can fail open", async () => {
  await using listener = await startListener({ group: { min_up: "100%" } });
  await using health = healthEndpoint();
  await using stack = new AsyncDisposableStack();
  for (const wire of [1, 2, 3]) {
    const flags = ["-i200ms", `--wire=${wire}`, "--health", health.url, "--health-interval=50ms"];
    stack.use(startAgent(listener.dst, `127.0.0.${wire}`, flags));
  }
  const brief = async () =>
    (await listener.members()).map((m) => `${m.address} ${m.guarded ?? "-"}`);
  const are = (...expected) => eventually(async () => assert.deepEqual(await brief(), expected));
  await are("127.0.0.1 -", "127.0.0.2 -", "127.0.0.3 -");
  health.answer = 500;
  // Version 1 falls silent, and has all of `expire` left. Version 2 leaves.
  await are("127.0.0.1 -", "127.0.0.3 failing");
});
