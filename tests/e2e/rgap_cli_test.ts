import assert from "node:assert/strict";
import { VERSION } from "../../lib/version.ts";
import { PSK } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { AS_NOBODY, bin, output, run, start } from "../support/process.ts";
import { startListener } from "../support/rgap.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const rgap = (...words) => [bin("rgap"), ...words];

Deno.test("version, genpsk and help print to standard output", async () => {
  assert.equal(await output(rgap("version")), `${VERSION}\n`);
  assert.match(await output(rgap("genpsk")), /^[0-9a-f]{64}\n$/);
  assert.match(await output(rgap()), /agent .*\n.*listener /);
  const help = await output(rgap("help", "agent"));
  assert.match(help, /-d, --dst .*239\.82\.71\.65:8271[^]*--log-prefix/);
  assert.equal(await output(rgap("agent", "-h"), { env: { RGAP_PSK: PSK } }), help);
});

Deno.test("a mistake on the command line is one line, a failure, and never shows the key", async () => {
  const agent = ["agent", "-d", "127.0.0.1:9", "-a", "127.0.0.1"];
  const keyed = [...agent, "-k", PSK];
  for (
    const [words, message] of [
      [["listen"], 'unknown command "listen"'],
      [["completion", "csh"], 'unknown shell "csh"'],
      [["listener"], "cannot read rgap.yaml: no such file or directory"],
      [["agent", "-d", "127.0.0.1:9", "-k", PSK], "an address is required"],
      [agent, "a key is required"],
      [[...agent, `--pks=${PSK}`], 'unknown flag "--pks"'],
      [[...agent, PSK], 'unexpected argument "<hidden>"'],
      [[...agent, "-k", `${PSK}0`], "--psk: expected 64 hex digits"],
      [[...agent, "--psk-file", PSK], "cannot read <hidden>"],
      [[...keyed, "--psk-file", "k"], "a key and a key file are both given"],
      [[...keyed, "-i5"], "--interval: expected a duration with a unit, such as 5s"],
      [[...keyed, "-a", "web1"], "--address: expected an IP address"],
      [[...keyed, "-a", "@nosuch0"], 'interface "nosuch0" is missing'],
      [[...keyed, "--wire", "1", "--port", "80"], "--port needs --wire 2"],
      [[...keyed, "-i1s", "--drain-for", "1s"], "--drain-for needs --leave-on-exit"],
      [[...keyed, "--health", "ftp://127.0.0.1:1"], "--health: expected agent://"],
    ]
  ) {
    const { code, stdout, stderr } = await run(rgap(...words), { cwd: "/" });
    assert.deepEqual([code, stdout], [1, ""]);
    assert.match(stderr, /^rgap: [^\n]+\n$/);
    assert.ok(stderr.includes(message) && !stderr.includes(PSK.slice(0, 30)), stderr);
  }
});

Deno.test("check validates without binding; a taken port is one line", async () => {
  await using listener = await startListener();
  const file = listener.folder.path("rgap.yaml");
  assert.match(
    await output(rgap("check", "-c", file)),
    /is valid: .*groups: 1000; outputs: eventlog, http/,
  );
  const second = await run(rgap("listener", "-c", file));
  assert.equal(second.code, 1);
  assert.match(
    second.stderr,
    /^rgap: cannot listen on TCP 127\.0\.0\.1:\d+: address already in use\n$/,
  );

  const bad = listener.folder.write("bad.yaml", "listen: [':1']\ngroups: [{ expire: 5 }]");
  const { code, stderr } = await run(rgap("check", "-c", bad));
  assert.deepEqual([code, stderr], [
    1,
    `rgap: ${bad}: groups[0].expire: expected a duration with a unit, such as 5s\n`,
  ]);
});

Deno.test("members prints a table or JSON, and --watch follows changes", async () => {
  await using listener = await startListener({
    groups: [{ id: 7, psk: PSK, expire: "1s", readiness_delay: "1h" }],
  });
  await listener.announce({ address: "127.1.2.3", port: 8080, weight: 50 }, "::1");
  const table = await output(rgap("members", "--url", listener.url));
  assert.deepEqual(
    table.replace(/ \d+s /g, " Ns ").trim().split("\n").map((line) => line.split(/ +/, 7)),
    [
      ["GROUP", "READY", "ADDRESS", "PORT", "WEIGHT", "STATE", "EXPIRES"],
      ["1000", "yes", "::1", "-", "100", "up", "Ns"],
      ["1000", "yes", "127.1.2.3", "8080", "50", "up", "Ns"],
      ["7", "no", "-", "-", "-", "-", "-"],
    ],
  );
  const json = JSON.parse(
    await output(rgap("members", "--json", "--url", `${listener.url}/members`)),
  );
  assert.equal(json.groups[0].members[1].port, 8080);

  await using watch = start(rgap("members", "--watch", "--url", listener.url));
  await eventually(() => watch.stdout.includes("127.1.2.3"));
  await listener.announce("127.1.2.4");
  await eventually(() => watch.stdout.includes("127.1.2.4"));
  assert.equal((await watch.stop()).code, 0);

  const { code, stderr } = await run(rgap("members", "--url", `127.0.0.1:${freePort()}`));
  assert.equal(code, 1);
  assert.match(stderr, /^rgap: cannot read http:\S+: connection refused\n$/);
});

testNeeding(["fish", "zsh"], "the completion scripts work in their shells", async () => {
  using folder = scratchFolder();
  const script = async (shell) => folder.write(shell, await output(rgap("completion", shell)));
  const options = { env: { HOME: folder.root } };
  const bash = `. ${await script("bash")}; COMP_WORDS=($1); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    _rgap; echo "\${COMPREPLY[@]}"`;
  assert.equal(await output(["bash", "-c", bash, "-", "rgap li"]), "listener\n");
  assert.equal(await output(["bash", "-c", bash, "-", "rgap agent --psk"]), "--psk --psk-file\n");
  const fish = `source ${await script("fish")}; complete -C 'rgap agent --inter'`;
  assert.match(await output(["fish", "-c", fish], options), /^--interval\t/);

  // zsh completes only on a terminal.
  const zsh = `zmodload zsh/zpty; zpty z zsh -fi
    zpty -w z "autoload compinit; compinit -uD; . ${await script("zsh")}; rgap() { echo got-\\$2; }"
    zpty -w z $'rgap agent --inter\\t'; zpty -r z line '*got-(-*|)'$'\\r''*'; print -r -- $line`;
  assert.match(await output(["zsh", "-fc", zsh], options), /got---interval/);
});

testNeeding(
  ["root", "setpriv"],
  "the build runs through a symlink, as nobody, with no home",
  async () => {
    using folder = scratchFolder();
    Deno.symlinkSync(bin("rgap"), folder.path("a link"));
    const words = [...AS_NOBODY, "env", "-i", folder.path("a link"), "version"];
    assert.deepEqual(await run(words, { cwd: "/" }), {
      code: 0,
      signal: null,
      stdout: `${VERSION}\n`,
      stderr: "",
    });
  },
);

Deno.test("check tells a listener's file from an agent's, from a pipe and at any allowed size", async () => {
  using folder = scratchFolder();
  const listener = `listen: [127.0.0.1:1]\ngroups: [{ psk: ${PSK}, expire: 1s }]\n`;
  const agent = `dst: 127.0.0.1:1\naddress: 127.0.0.1\npsk: ${PSK}\nservices: { web: {} }\n`;
  const piped = (text, ...flags) => {
    const script =
      `rm -f "$0.pipe"; mkfifo "$0.pipe"; cat "$0" > "$0.pipe" & exec "$@" -c "$0.pipe"`;
    return run(["sh", "-c", script, folder.write("file", text), ...rgap("check", ...flags)]);
  };
  assert.match(
    (await piped(listener.padEnd(3 << 20, "#"))).stdout,
    /is valid: 127.0.0.1:1; groups/,
  );
  assert.match((await piped(agent)).stdout, /is valid: an agent's file; services: web\n$/);
  assert.match(
    (await piped(agent, "--strict")).stderr,
    /web has no health[^]*--strict allows none/,
  );
  assert.match((await piped(agent.padEnd(2 << 20, "#"))).stderr, /limit of 1 MiB/);
});
