import assert from "node:assert/strict";
import { claimPidFile } from "../../lib/litmus/pid_file.ts";
import { memoryLog } from "../support/fakes.ts";
import { exchange } from "../support/http.ts";
import { constantService, litmusHost } from "../support/litmus.ts";
import { bin, fromSource, isAlive, run, start } from "../support/process.ts";
import { freePort } from "../support/scratch.ts";
import { notifySocket } from "../support/systemd.ts";
import { eventually } from "../support/wait.ts";

Deno.test("litmusctl prints the body, and its status tells the kind of reply", async () => {
  await using host = litmusHost(constantService("web", 60));
  async function expect(words, code, printed, input) {
    const args = words.split(" ");
    const result = await run([bin("litmusctl"), ...args], { ...host.options, input });
    assert.match(result.stdout + result.stderr, printed);
    assert.equal(result.code, code, words);
  }
  await expect("list", 1, /^Unable to connect to litmus on 127.0.0.1:\d+: connection refused/);
  await host.litmus();
  await expect("list", 0, /\n web {10}60 {9}60 {6}No\n$/);
  await expect("status nope", 2, /^NOT FOUND\n$/);
  await expect("force health 101 web -r x", 2, /0 to 100/);
  await expect("force down  -r x", 2, /bad service name/);
  await expect("force down", 1, /no reason was given; pass one with -r/);
  await expect("force health 30 web", 0, /^Reason\? File created\n$/, "a&b=é\r\nmore\n");
  assert.equal(host.folder.read("data/web_health"), "a&b=é\n30\n");
  await expect("force health web -d", 0, /^File deleted\n$/);

  // A check that does not load must not keep an operator from forcing.
  host.configure(constantService("web", '"heavy"'));
  await expect("force down --reason=now -c litmus.conf", 0, /^File created\n$/);
  await expect("status web", 1, /^Health: 0\nMeasured Health: 60\nForced Reason: now\n/);
});

Deno.test("check validates, and what convert prints means the same", async () => {
  const depends = 's.depends Dependency::FileContents, "litmus.conf", %r{^PORT /?\\d}i';
  await using host = litmusHost(constantService("web", 60, depends));
  const converted = await host.run("litmus", "convert", "litmus.d/services.conf");
  assert.equal(
    (await host.run("litmus", "convert", "litmus.conf")).stdout,
    `---\nport: ${host.port}\ndata_directory: data\ninclude_files: 'litmus.d/*.conf'\n`,
  );
  host.folder.write("new.yaml", `${converted.stdout}port: ${host.port}\ndata_directory: data\n`);
  assert.equal(
    (await host.run("litmus", "check", "new.yaml")).stdout,
    "new.yaml is valid: 1 service\n",
  );
  await host.litmus("--config", "new.yaml");
  assert.match((await host.ask("GET /web/status")).text, /conf, \/\^PORT \\\/\?\\d\/i\): OK\n/);

  host.folder.write("typo.yaml", `prot: 80\n${converted.stdout.replace("---", "")}`);
  for (
    const [words, message] of [
      ["check -c typo.yaml", /^litmus: typo.yaml: unknown key "prot"; .*\n$/],
      ["-c typo.yaml check", /^litmus: litmus check takes no --unicorn-config\n$/],
      ["--config none.conf", /^litmus: cannot read none.conf: no such file or directory\n$/],
      ["agent-check", /^litmus: expected either -s SERVICE:PORT,... or -P PORT\n$/],
      ["agent-check -s web", /^litmus: --service: expected SERVICE:PORT/],
    ]
  ) {
    const { code, stdout, stderr } = await host.run("litmus", ...words.split(" "));
    assert.match(stderr, message);
    assert.deepEqual([code, stdout], [1, ""]);
  }
});

/** Starts a daemon, sees it detached and serving, then refused a second time, then stopped. */
async function exerciseDaemon(host, argv, ask, signal) {
  host.folder.write("bin/logger", "#!/bin/sh\nexec cat >> syslog\n", 0o755);
  const env = { ...host.options.env, PATH: `${host.folder.path("bin")}:${Deno.env.get("PATH")}` };
  // It returns only once nothing holds its pipes.
  const launch = (change = String) =>
    run([...argv.map(change), "-b", "127.0.0.1"], { ...host.options, env });
  const first = await launch();
  assert.equal(first.code, 0, first.stderr);
  const pid = Number(host.folder.read("run.pid"));
  try {
    assert.match(await ask(), /60/);
    const session = Deno.readTextFileSync(`/proc/${pid}/stat`).split(") ")[1].split(" ")[3];
    assert.equal(Number(session), pid);

    const second = await launch();
    assert.equal(second.code, 1);
    assert.match(second.stderr, /cannot listen on TCP 127.0.0.1:\d+: address already in use\n$/);
    assert.equal(Number(host.folder.read("run.pid")), pid);
    const elsewhere = await launch((word) => String(word).replace(/(?<=^|:)\d+$/, freePort()));
    assert.equal(elsewhere.code, 1);
    assert.match(elsewhere.stderr, RegExp(`run.pid names process ${pid}, which is still running`));
    assert.equal(Number(host.folder.read("run.pid")), pid);
    for (const name of ["SIGUSR1", "SIGUSR2", "SIGHUP"]) Deno.kill(pid, name);
    await eventually(() => host.folder.read("syslog").includes("reloaded"));
  } finally {
    Deno.kill(pid, signal);
  }
  await eventually(() => !isAlive(pid));
  assert.throws(() => Deno.lstatSync(host.folder.path("run.pid")), Deno.errors.NotFound);
  return first.stderr;
}

Deno.test("litmus -d detaches, with the pid file that the unicorn config names", async () => {
  await using host = litmusHost(constantService("web", 60));
  host.folder.write("unicorn.rb", '\ufeffrequire "x"\r\n# pid "no"\r\npid "run.pid" # a=b\r\n');
  const port = freePort();
  const argv = [bin("litmus"), "-d", "-p", port, "--unicorn-config", "unicorn.rb"];
  const ask = () => exchange(port, "GET /web/status HTTP/1.0\r\n\r\n");
  assert.match(await exerciseDaemon(host, argv, ask, "SIGQUIT"), /only pid is used/);
});

for (
  const [name, command] of [
    ["litmus-agent-check -D", [bin("litmus-agent-check")]],
    ["litmus agent-check -D, from source,", [...fromSource("litmus.ts"), "agent-check"]],
  ]
) {
  Deno.test(`${name} detaches, and its pid file follows no symlink`, async () => {
    await using host = litmusHost(constantService("web", 60));
    Deno.symlinkSync(host.folder.write("precious", "kept"), host.folder.path("run.pid"));
    const port = freePort();
    const argv = [...command, "-D", "-s", `web:${port}`, "-p", "run.pid"];
    await exerciseDaemon(host, argv, () => exchange(port, ""), "SIGTERM");
    assert.equal(host.folder.read("precious"), "kept");
  });
}

Deno.test("a pid file left by a crash stops no start, whoever has its number now", async () => {
  await using host = litmusHost(constantService("web", 60));
  await using other = start(["tail", "-f", host.folder.write("litmus.log", "")]);
  for (const stale of [other.pid, 4_194_303, "junk"]) {
    host.folder.write("run.pid", `${stale}\n`);
    const litmus = await host.litmus("--pid-file", "run.pid");
    assert.equal(Number(host.folder.read("run.pid")), litmus.pid);
    await litmus.stop();
  }
});

Deno.test("systemd hears when litmus is ready, and how each reload went", async () => {
  await using host = litmusHost(constantService("web", 60));
  await using systemd = await notifySocket();
  const litmus = await host.start([bin("litmus")], systemd.env);
  await systemd.heard("READY=1");
  litmus.signal("SIGHUP");
  await systemd.heard("STATUS=Reloaded at");
  host.configure("service do");
  litmus.signal("SIGHUP");
  await systemd.heard(/STATUS=Reload failed .*services.conf:1/);
});

Deno.test("a running server keeps its pid file, unless that is older than the boot", async () => {
  await using host = litmusHost(constantService("web", 60));
  const litmus = await host.litmus("--pid-file", "run.pid");
  const log = memoryLog();
  const release = await claimPidFile({ path: host.folder.path("run.pid"), required: false }, log);
  release();
  assert.match(log.lines[0], /still running, so this process keeps none/);
  assert.equal(Number(host.folder.read("run.pid")), litmus.pid);

  // In a file from before the boot, the number is a coincidence.
  Deno.utimeSync(host.folder.path("run.pid"), 1, 1);
  const next = await host.litmus("--pid-file", "run.pid", "-p", freePort());
  assert.equal(Number(host.folder.read("run.pid")), next.pid);
});

Deno.test("check --run takes its scripts with it when it is interrupted", async () => {
  const hang = 's.depends Dependency::Script, "echo $$ > pid; exec sleep 600", timeout: 600';
  await using host = litmusHost(constantService("web", 60, hang));
  await using check = start([bin("litmus"), "check", "--run"], host.options);
  const pid = await eventually(() => Number(host.folder.read("pid")) || false);
  assert.equal((await check.stop("SIGINT")).code, 1);
  await eventually(() => !isAlive(pid));
});

Deno.test("--dry-run passes what would start, even beside a running litmus", async () => {
  await using host = litmusHost(constantService("web", 60));
  await host.litmus();
  const dryRun = (...flags) => host.run("litmus", "-b", "127.0.0.1", ...flags, "--dry-run");
  assert.equal((await dryRun()).code, 0);
  assert.equal((await dryRun("--config", host.folder.write("a.yaml", "prot: 1"))).code, 0);
  const refused = await dryRun("--config", host.folder.write("b.yaml", "port: none"));
  assert.deepEqual([refused.code, /b.yaml: port: expected/.test(refused.stderr)], [1, true]);
});
