// What every program has, whatever its job.
import assert from "node:assert/strict";
import { VERSION } from "../../lib/version.ts";
import { PROGRAMS } from "../../scripts/support/programs.ts";
import { startHapgent } from "../support/hapgent.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, fromSource, output, ROOT, run, start } from "../support/process.ts";
import { freePort, scratchFolder } from "../support/scratch.ts";
import { notifySocket } from "../support/systemd.ts";
import { delay, eventually } from "../support/wait.ts";

const NAMES = PROGRAMS.flatMap(({ name, aliases }) => [name, ...aliases]);
const PSK = "ab".repeat(32);

Deno.test("version and --version work on every program", async () => {
  for (const name of NAMES) {
    for (const word of ["version", "--version"]) {
      assert.equal(await output([bin(name), word]), `${VERSION}\n`);
    }
  }
});

testNeeding(["groff"], "every man page renders, with every command and flag", async () => {
  for (const name of NAMES) {
    const input = await output([bin(name), "man"]);
    const page = await run(["groff", "-man", "-ww", "-Tutf8", "-P-cbou"], { input });
    assert.equal(page.stderr, "");
    const help = await output([bin(name), "--help"]);
    const [, commands] = /Commands:\n([^]*?)\n\n/.exec(help);
    for (const word of commands.match(/(?<=^ {2})\S+/gm)) {
      assert(page.stdout.includes(`${name} ${word}`), `${name} ${word}`);
    }
    for (const flag of help.match(/--[\w-]+/g)) assert(page.stdout.includes(flag), flag);
  }
});

testNeeding(["fish", "zsh"], "every program completes, in each shell and at depth", async () => {
  using folder = scratchFolder();
  const options = { env: { HOME: folder.root } };
  const shells = {
    bash: (script, line) => [
      "bash",
      "-c",
      `. ${script}; COMP_WORDS=(${line}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
      set -- $(complete -p $COMP_WORDS); \${@: -2:1}; echo "\${COMPREPLY[@]}"`,
    ],
    fish: (script, line) => ["fish", "-c", `source ${script}; complete -C '${line}' | cut -f1`],
    // zsh completes only on a terminal.
    zsh: (script, line) => [
      "zsh",
      "-fc",
      `zmodload zsh/zpty; zpty z zsh -fi
      zpty -w z 'autoload compinit; compinit -uD; . ${script}'
      zpty -w z '${line.split(" ")[0]}() { echo "<$@[-1]"">"; }'
      zpty -w z $'${line}\\t'; zpty -r z line '*<[-a-z]#>*'; print -r -- \${\${line##*<}%%>*}`
        .replace("zmodload", "setopt extendedglob; zmodload"),
    ],
  };
  const cases = {
    "hapgent pro": "probe",
    "litmus --agent-p": "--agent-port",
    "litmus ctl force --rea": "--reason",
    "litmusctl force hea": "health",
    "litmus-agent-check --serv": "--service",
  };
  for (const [line, expected] of Object.entries(cases)) {
    await Promise.all(
      Object.entries(shells).map(async ([shell, argv]) => {
        const text = await output([bin(line.split(" ")[0]), "completion", shell]);
        const completed = await output(argv(folder.write(shell, text), line), options);
        assert.equal(completed.trim(), expected, `${shell}: ${line}`);
      }),
    );
  }
});

const SERVICES = {
  hapgent: (folder) => ({
    argv: [bin("hapgent")],
    env: {
      HAPGENT_IP: "127.0.0.1",
      HAPGENT_PORT: `${freePort()}`,
      HAPGENT_STATE_FILE: folder.path("state.json"),
    },
    started: "listening",
  }),
  agent: () => ({
    argv: [bin("rgap"), "agent", "-a127.0.0.2", `-d127.0.0.1:${freePort()}`, "-i1s", "-k", PSK],
    started: "announcing",
  }),
  listener: (folder) => ({
    argv: [
      bin("rgap"),
      "listener",
      "-c",
      folder.write(
        "rgap.yaml",
        `{listen: ["127.0.0.1:${freePort()}"], groups: [{id: 1, psk: ${PSK}, expire: 5s}]}`,
      ),
    ],
    started: "listening",
  }),
  litmus: (folder) => ({
    argv: [
      bin("litmus"),
      "-b127.0.0.1",
      "--config",
      folder.write(
        "litmus.conf",
        `port ${freePort()}\ndata_directory "${folder.path("data")}"\n`,
      ),
    ],
    started: "serving",
  }),
};

const status = ({ pid }) => Deno.readTextFileSync(`/proc/${pid}/status`);
const HUP_USR1_USR2 = 0xa01;

// Two moments are not ours: before the launcher's first line, and while the runtime sets up the
// first handler, when it catches SIGHUP and has nobody to give it to. Frozen, it stays out of both.
async function signalIfOurs(process) {
  process.signal("SIGSTOP");
  await eventually(() => /State:\t[TD]/.test(status(process)));
  const [, stage] = [...status(process).matchAll(/Sig(Ign|Cgt):\t\w{12}(\w+)/g)]
    .find(([, , mask]) => (parseInt(mask, 16) & HUP_USR1_USR2) === HUP_USR1_USR2) ?? [];
  if (stage) ["SIGHUP", "SIGUSR1", "SIGUSR2"].forEach(process.signal);
  process.signal("SIGCONT");
  await delay(5);
  return stage;
}

for (const [name, plan] of Object.entries(SERVICES)) {
  Deno.test(`HUP, USR1 and USR2 do not end ${name}, even as it starts`, async () => {
    using folder = scratchFolder();
    const { argv, env, started } = plan(folder);
    await using process = start(argv, { env });
    while (!process.stderr.includes(started)) await signalIfOurs(process);
    for (let i = 0; i < 5; i++) assert.equal(await signalIfOurs(process), "Cgt");
    assert.equal((await process.stop()).code, 0, process.stderr);
  });
}

Deno.test("a launcher has those signals ignored before the runtime starts", async () => {
  using folder = scratchFolder();
  const launcher = folder.write("bin/rgap", Deno.readFileSync(`${ROOT}/dist/bin/rgap`), 0o755);
  const runtime = "#!/bin/sh\nkill -HUP $$; kill -USR1 $$; kill -USR2 $$; echo alive";
  folder.write("lib/rgap/as/rgap", runtime, 0o755);
  assert.equal(await output([launcher]), "alive\n");
});

for (const argv of [[bin("hapgent")], fromSource("hapgent.ts")]) {
  Deno.test(`systemd hears of the start and of each reload: ${argv.at(-1)}`, async () => {
    await using systemd = await notifySocket();
    await using hapgent = await startHapgent({ status: "UP" }, { argv, env: systemd.env });
    await systemd.heard("READY=1");
    hapgent.reload("[");
    await systemd.heard(/STATUS=Reload failed at \S+ .*state.json/);
    hapgent.reload({ status: "DOWN" });
    await systemd.heard("STATUS=Reloaded at");
    assert.equal(await hapgent.ask(), "DOWN\n");
  });
}

Deno.test("a program that cannot tell systemd says why", async () => {
  const argv = [...fromSource("hapgent.ts", "--deny-ffi"), "version"];
  const { stderr } = await run(argv, { env: { NOTIFY_SOCKET: "/nowhere" } });
  assert.match(stderr, /cannot tell systemd .*--allow-ffi/);
});
