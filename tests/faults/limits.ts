// Every input at ten times its stated limit, given to programs whose memory is capped.
import "./support/isolated.ts";
import assert from "node:assert/strict";
import { writeAll } from "../../lib/os/files/streams.ts";
import { cpuMs, residentMiB } from "../../scripts/bench/usage.ts";
import { datagram, nthAddress, PSK, sendUdp } from "../support/datagrams.ts";
import { dnsQuery } from "../support/dns.ts";
import { startHapgent } from "../support/hapgent.ts";
import { exchange } from "../support/http.ts";
import { constantService, litmusHost, webServer } from "../support/litmus.ts";
import { bin, run } from "../support/process.ts";
import { dig, startAgent, startListener } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const [KIB, MIB] = [1 << 10, 1 << 20];
// The runtime reserves over 512 MiB of this at its start, and leaves it untouched.
const CAP_MIB = 800;
// Past either cap the kernel ends the program. CPU time, unlike a clock, is the same under load.
const capped = (
  name,
  cpuSeconds = 5,
) => ["prlimit", `--data=${CAP_MIB * MIB}`, `--cpu=${cpuSeconds}`, bin(name)];

const GROUP = `listen: [127.0.0.1:8271]\ngroups:\n- expire: 5s\n`;
const aliases = (levels, leaf) =>
  `a0: &a0 ${leaf}\n` +
  Array.from({ length: levels }, (_, i) => `a${i + 1}: &a${i + 1} [${Array(10).fill(`*a${i}`)}]\n`)
    .join("");
const RGAP = ["rgap", "check", "-c"];
const LITMUS = ["litmus", "check", "--config"];
const AGENT = ["rgap", "agent", "-a127.0.0.2", "-d127.0.0.1:8271", "--psk-file"];

// The command, the file's name and text, and the refusal.
const FILES = {
  "a listener's config": [RGAP, "f", "#".repeat(40 * MIB), /limit of 4 MiB/],
  "values from aliases": [RGAP, "f", aliases(7, "x"), /limit of 1,000,000 values/],
  "text from aliases": [RGAP, "f", aliases(3, "x".repeat(160 * KIB)), /16 MiB of text/],
  "YAML's depth": [RGAP, "f", "[".repeat(640) + "]".repeat(640), /nested|depth/i],
  "a group's keys": [RGAP, "f", `${GROUP}  psk: [${Array(160).fill(PSK)}]`, /at most 16 keys/],
  "a key file": [AGENT, "f", `${PSK}\n`.repeat(10_000), /limit of 64 KiB/],
  "hapgent's state": [["hapgent", "check"], "f", " ".repeat(640 * KIB), /limit of 64 KiB/],
  "litmus's Ruby config": [LITMUS, "f", "#".repeat(10 * MIB), /limit of 1 MiB/],
  "litmus's YAML config": [LITMUS, "f.yaml", "#".repeat(10 * MIB), /limit of 1 MiB/],
  "Ruby's depth": [LITMUS, "f", `port ${"[".repeat(320)}`, /deeper than 32/],
  "a regex's depth": [
    LITMUS,
    "f",
    constantService("s", 1, `s.depends Dependency::FileContents, "f", /${"(".repeat(640)}/`),
    /nested too deeply/,
  ],
};

async function assertRefused([name, ...args], file, cause) {
  const startMs = performance.now();
  const { code, stderr } = await run([...capped(name), ...args, file]);
  assert.match(stderr, cause);
  assert.deepEqual([code, stderr.split("\n").length], [1, 2]);
  console.log(`${Math.round(performance.now() - startMs)} ms`);
}

for (const [what, [command, name, text, cause]] of Object.entries(FILES)) {
  Deno.test(`${what}: refused in one line`, async () => {
    using folder = scratchFolder();
    await assertRefused(command, folder.write(name, text), cause);
  });
}

Deno.test("litmus's included files: refused in one line", async () => {
  using folder = scratchFolder();
  for (let i = 0; i < 50_000; i++) folder.write(`d/${i}.conf`, "");
  await assertRefused(LITMUS, folder.write("f", 'include_files "d/*"'), /over 5,?000 files/);
});

Deno.test("the cap on memory does end a program that goes past it", async () => {
  const hog = `globalThis.kept = new Uint8Array(${CAP_MIB * MIB}).fill(1)`;
  const { code } = await run([...capped("rgap").slice(0, -1), Deno.execPath(), "eval", hog]);
  assert.notEqual(code, 0);
});

/** A loopback port that sends each client up to `bytes` of text with no line end. */
function babbler(bytes) {
  const server = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const chunk = new Uint8Array(8 * KIB).fill(0x61);
  const babble = async (conn) => {
    using _ = conn;
    for (let sent = 0; sent < bytes; sent += chunk.length) await writeAll(conn, chunk);
    while (await conn.read(new Uint8Array(KIB)) !== null);
  };
  (async () => {
    for await (const conn of server) babble(conn).catch(() => {});
  })();
  return Object.assign(server, { at: `127.0.0.1:${server.addr.port}` });
}

const post = (bytes, path = "/") =>
  `POST ${path} HTTP/1.1\r\nContent-Length: ${bytes}\r\n\r\n${"a".repeat(bytes)}`;
const chunked = (bytes, path = "/") =>
  `POST ${path} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n${
    "1\r\na\r\n".repeat(bytes)
  }0\r\n\r\n`;

async function assertHttpRefusals(port, bodyBytes) {
  assert.match(await exchange(port, `GET / HTTP/1.1\r\nX: ${"a".repeat(160 * KIB)}`), /^\S+ 431/);
  assert.match(await exchange(port, post(bodyBytes)), /^\S+ 413/);
  assert.match(await exchange(port, chunked(bodyBytes)), /^\S+ 413/);
}

const report = ({ pid }) =>
  console.log(`${residentMiB(pid, "VmHWM") | 0} MiB, ${cpuMs(pid)} ms CPU`);

Deno.test("a listener's datagrams, members, queries, requests and HAProxy replies", async () => {
  using haproxy = babbler(640 * MIB);
  const dnsPort = freePort();
  await using listener = await startListener({
    argv: capped("rgap", 20),
    group: { max_members: 100 },
    outputs: [
      {
        kind: "dns",
        spec: { bind_address: `127.0.0.1:${dnsPort}`, mappings: { web: { group: 1000 } } },
      },
      {
        kind: "haproxy",
        spec: { socket: haproxy.at, interval: "1h", mappings: [{ group: 7, backend: "b" }] },
      },
    ],
  });
  await listener.logged("its reply is longer than 64 MiB");
  const padded = (bytes, length) => Uint8Array.from({ length }, (_, i) => bytes[i]);
  await sendUdp(listener.port, [padded(datagram({ address: "127.0.0.2", port: 80 }), 700)]);
  await eventually(async () => await listener.dropped("size") === 1);
  for (let lot = 0; lot < 10; lot++) {
    const members = Array.from({ length: 100 }, (_, n) => nthAddress(100 * lot + n));
    if (lot === 0) await listener.announce(...members);
    else await sendUdp(listener.port, members.map((address) => datagram({ address })));
    await eventually(async () => await listener.dropped("full") === 100 * lot);
  }
  await sendUdp(dnsPort, [padded(dnsQuery("web"), 40 * KIB)]);
  // A length of 0x7f7f is the most that text can spell: eight times the limit.
  assert.equal(await exchange(dnsPort, "\x7f\x7f"), "");
  await assertHttpRefusals(listener.httpPort, 10 * KIB);
  assert.equal((await dig(dnsPort, "+tcp", "web")).data.length, 100);
  report(listener);
});

Deno.test("an agent's health replies, and what hapgent is sent", async () => {
  using source = babbler(40 * KIB);
  await using agent = startAgent("127.0.0.1:8271", "127.0.0.2", [
    "-i1s",
    `--health=agent://${source.at}`,
  ], { rgap: capped("rgap") });
  await agent.logged("its line is longer than 4096 bytes");
  await using hapgent = await startHapgent({ status: "UP" }, { argv: capped("hapgent") });
  assert.equal(await exchange(hapgent.port, "a".repeat(10 * KIB)), "UP\n");
});

Deno.test("litmus's requests, and what its checks read", async () => {
  using web = webServer(() => new Response(`${"a".repeat(10 * MIB)}ok`));
  const dependencies = {
    file: 'FileContents, "large", /a/',
    http: `HTTP, "http://127.0.0.1:${web.port}/", :content => "ok"`,
  };
  await using host = litmusHost(
    Object.entries(dependencies).map(([name, rest]) =>
      constantService(name, 80, `s.depends Dependency::${rest}`)
    ).join("") +
      constantService(
        "loud",
        80,
        's.depends Dependency::Script, "yes | head -c 640M", :timeout => 60',
      ),
  );
  host.folder.write("large", "a".repeat(80 * MIB));
  const agentPort = freePort();
  const litmus = await host.start([...capped("litmus", 20), "--agent-port", agentPort]);
  await assertHttpRefusals(host.port, 640 * KIB);
  assert.match(await exchange(agentPort, "a".repeat(10 * KIB)), /BAD_INPUT/);
  assert.deepEqual([await host.health("file"), await host.health("http")], [0, 0]);
  await litmus.logged("larger than the limit of 8 MiB");
  assert.equal(await host.health("loud"), 80);
  report(litmus);
});
