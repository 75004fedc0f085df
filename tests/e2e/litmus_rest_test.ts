import assert from "node:assert/strict";
import { VERSION } from "../../lib/version.ts";
import { exchange } from "../support/http.ts";
import { constantService, litmusHost, makeCertificates, webServer } from "../support/litmus.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, isAlive, output, start } from "../support/process.ts";
import { freePort } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const filesIn = (folder) => output(["find", folder.root, "-printf", "%P %s\n"]);

// The replies are those of Litmus Paper 1.6.2 to the same requests.
testNeeding(["ss"], "replies are the original's, byte for byte", async () => {
  using web = webServer(() => new Response("ok"));
  const [up, shut] = [web.port, freePort()].map((port) => `127.0.0.1:${port}`);
  await using host = litmusHost(`cache_location "cache"
service "web" do |s|
  s.depends Dependency::HTTP, "http://${up}/hb"
  s.measure_health Metric::ConstantMetric, :weight => 60
  s.measure_health Metric::ConstantMetric, :weight => 22
end
service :plain do |s|
  s.measure_health Metric::ConstantMetric, :weight => 100
end
service "mixed" do |s|
  s.depends Dependency::TCP, "127.0.0.1", ${web.port}
  s.depends Dependency::FileContents, "/proc/version", /Linux/
  s.depends Dependency::Script, "exit 0"
  s.measure_health Metric::CPULoad, :weight => 1
  s.measure_health_with_args Metric::Script, "echo 0.5", 41
  s.measure_health_with_args Metric::InternetHealth, 20, ["${up}", "${shut}"]
  s.measure_health_with_args Metric::TcpSocketUtilization, 10, "127.0.0.2:${freePort()}", 8
end
service "broken" do |s|
  s.depends Dependency::HaproxyBackends, "none.sock", "app"
  s.measure_health_with_args Metric::HaproxyBackendsHealth, 50, "none.sock", "app"
  s.measure_health_with_args Metric::UnixSocketUtilization, 50, "app.sock", 4
end`);
  await host.litmus();
  async function expect(line, form, status, headers, body) {
    const request = `${line} HTTP/1.0\r\nContent-Length: ${form.length}\r\n\r\n${form}`;
    const reply = (await exchange(host.port, request))
      .replace(
        /^(Date|Content-Length|Connection|X-Content-Type-Options|X-Health-Reason): .*\r\n/gm,
        "",
      )
      .replace(/127.0.0.2:\d+/, "IDLE").replace(/ \d{13}$/gm, " NOW")
      .replace(/(?<=^cpu_load_average\S+ )\d+(\.\d\d?)? /m, "LOAD ");
    const head = [`HTTP/1.1 ${status}`, "Content-Type: text/plain", ...headers].join("\r\n");
    assert.equal(reply, `${head}\r\n\r\n${body}`);
  }
  const [OK, UNAVAILABLE] = ["200 OK", "503 Service Unavailable"];
  const create = (line, form) => expect(line, form, "201 Created", [], "File created");
  const webChecks = `Dependency::HTTP(http://${up}/hb): OK
Metric::ConstantMetric(60): 60
Metric::ConstantMetric(22): 22\n`;
  const brokenChecks = `Dependency::HaproxyBackends(none.sock, app): FAIL
Metric::HaproxyBackendsHealth(50, app): 0
Metric::UnixSocketUtilization(weight: 50, maxconn: 4, active: 0, queued: 0, utilization: 0, path: app.sock): 50\n`;
  const status = (service, code, [health, measured, kind, reason], checks) =>
    expect(
      `GET /${service}/status`,
      "",
      code,
      [`X-Health: ${health}`, ...kind ? [`X-Health-Forced: ${kind}`] : []],
      `Health: ${health}\nMeasured Health: ${measured}\n` +
        `${kind ? `Forced Reason: ${reason}\n` : ""}${checks}`,
    );

  await status("web", OK, [82, 82], webChecks);
  const mixedChecks = `Dependency::TCP(tcp://${up}): OK
Dependency::FileContents(/proc/version, /Linux/): OK
Dependency::Script(exit 0): OK
Metric::CPULoad(1): 1
Metric::Script(echo 0.5, 41): 21
Metric::InternetHealth(20, ["${up}", "${shut}"], {}): 10
Metric::TcpSocketUtilization(weight: 10, maxconn: 8, active: 0, queued: 0, utilization: 0, address: IDLE): 10\n`;
  await status("mixed", OK, [42, 42], mixedChecks);
  await status("broken", UNAVAILABLE, [0, 0], brokenChecks);
  await expect("GET /nope/status", "", "404 Not Found", ["X-Health: 0"], "NOT FOUND");
  const stats = `cpu_load_average{service="mixed"} LOAD NOW\n\n
socket_active{service="mixed"} 0 NOW
socket_queued{service="mixed"} 0 NOW
socket_utilization{service="mixed"} 0 NOW\n`;
  await expect("GET /mixed/metrics", "", OK, [], stats);
  await create("POST /web/health", "reason=deploy&health=30");
  await status("web", OK, [30, 82, "health", "deploy 30"], webChecks);
  await create("POST /plain/down", "reason=maint");
  await status(
    "plain",
    UNAVAILABLE,
    [0, 100, "down", "maint"],
    "Metric::ConstantMetric(100): 100\n",
  );
  const index = `Litmus Paper ${VERSION}

 Service │ Reported │ Measured │ Health
 Name    │ Health   │ Health   │ Forced?
─────────┴──────────┴──────────┴─────────
 broken    \x1b[0;31;49m    0   \x1b[0m       0      No
 mixed     \x1b[0;33;49m   42   \x1b[0m      42      No
 plain     \x1b[0;31;49m    0   \x1b[0m     100      Yes, Reason: maint
 web       \x1b[0;33;49m   30   \x1b[0m      82      Yes, Health: 30 Reason: deploy\n`;
  await expect("GET /", "", OK, [], index);
  await expect("DELETE /plain/down", "", OK, [], "File deleted");
  await expect("DELETE /plain/down", "", "404 Not Found", [], "NOT FOUND");
  await create("POST /up", "reason=testing");
  await status("broken", OK, [100, 0, "up", "testing"], brokenChecks);
  await expect("DELETE /up", "", OK, [], "File deleted");
});

testNeeding(
  ["promtool"],
  "JSON and Prometheus give reasons, and no password or proxy",
  async () => {
    using web = webServer(() => new Response("no", { status: 500 }));
    const depends = `s.depends Dependency::HTTP, "http://ann:hunter2@127.0.0.1:${web.port}/"`;
    await using host = litmusHost(constantService("web", 60, depends));
    const proxy = `http://127.0.0.1:${freePort()}`;
    const litmus = await host.start([bin("litmus")], { http_proxy: proxy, HTTP_PROXY: proxy });
    const form = new FormData();
    form.set("reason", 'a "b"');
    await host.ask("POST /health?health=5", form);
    const reply = await host.ask("GET /web/status", undefined, { accept: "application/json" });
    const timeless = (key, value) => key === "duration_ms" ? typeof value : value;
    const status = JSON.parse(reply.text, timeless);
    assert.deepEqual([reply.status, reply.headers.get("content-type")], [503, "application/json"]);
    assert.deepEqual(status, {
      service: "web",
      health: 0,
      measured_health: 0,
      forced: { kind: "health", global: true, health: 5, reason: 'a "b"' },
      dependencies: [{
        type: "http",
        label: `Dependency::HTTP(http://ann:***@127.0.0.1:${web.port}/)`,
        ok: false,
        reason: "status 500",
        duration_ms: "number",
      }],
      checks: [{
        type: "constant_metric",
        label: "Metric::ConstantMetric(60)",
        ok: true,
        value: 60,
        weight: 60,
        reason: null,
        duration_ms: "number",
      }],
    });
    const index = await host.ask("GET /", undefined, { accept: "application/json" });
    assert.deepEqual(JSON.parse(index.text, timeless), { version: VERSION, services: [status] });

    const { text } = await host.ask("GET /metrics");
    await output(["promtool", "check", "metrics"], { input: text });
    assert(text.includes('litmus_check_ok{service="web",check="dependencies[0]",type="http"} 0\n'));
    assert(text.includes('litmus_forced{service="web",kind="health"} 1\n'));
    await litmus.logged("web: dependencies[0] (http): failed: status 500");
    assert.doesNotMatch(text + litmus.stderr, /hunter2/);
  },
);

testNeeding(
  ["openssl"],
  "https trusts the system's authorities, or else only ca_file",
  async () => {
    await using host = litmusHost("");
    const { folder } = host;
    await makeCertificates(folder);
    const [cert, key] = [folder.read("good.pem"), folder.read("good.key")];
    using web = webServer(() => new Response("ok"), { cert, key });
    const depends = `s.depends Dependency::HTTP, "https://localhost:${web.port}/", timeout: 30`;
    host.configure(
      constantService("system", 60, depends) +
        constantService("pinned", 60, `${depends}, ca_file: "localhost.pem"`),
    );
    await host.start([bin("litmus")], { SSL_CERT_FILE: folder.path("ca.pem") });
    assert.deepEqual([await host.health("system"), await host.health("pinned")], [60, 0]);
  },
);

Deno.test("bad requests and refused callers change nothing on disk", async () => {
  const config = `admin_token_file "token"\n${constantService("web", 60)}`;
  await using host = litmusHost(config);
  host.folder.write("token", "\ufeffopen-sesame\r\n");
  host.folder.write("data/web_up", "kept\n");
  host.folder.write("x_up", "outside\n");
  const litmus = await host.litmus();
  const token = "Authorization: Bearer open-sesame\r\n";
  const send = (line, body = "", headers = token) =>
    exchange(
      host.port,
      `${line} HTTP/1.0\r\n${headers}Content-Length: ${body.length}\r\n\r\n${body}`,
    );
  const before = await filesIn(host.folder);

  for (
    const name of ["../x", "..%2Fx", "%2e%2e", "..", "", "a%00", "a%0Ab", "%", "a".repeat(201)]
  ) {
    assert.match(await send(`POST /${name}/down`), / 400 .*bad service name/s, name);
    assert.match(await send(`DELETE /${name}/up`), / 400 /, name);
  }
  for (const health of ["", "101", "-1", "1e1", "0x10", "ten", "5%0A6"]) {
    assert.match(await send("POST /web/health", `health=${health}`), / 400 .*0 to 100/s, health);
  }
  assert.match(await send("POST /down", `reason=${"a".repeat(65_530)}`), / 413 /);
  assert.match(await send("GET /down"), / 404 /);
  for (const line of ["POST /down", "DELETE /web/up"]) {
    assert.match(await send(line, "", ""), / 401 .*admin_token_file/s);
    assert.match(await send(line, "", token.replace("sesame", "sesam")), / 401 /);
    assert.match(await send(line, "", `${token}Host: a\r\nOrigin: http://b\r\n`), / 403 .*Origin/s);
    assert.match(await send(line, "", `${token}Host: a\r\nOrigin: http://a\r\n`), / 403 .*Origin/s);
  }
  assert.equal(await filesIn(host.folder), before);
  assert.match(await send("DELETE /up", "", `${token}Host: a\r\n`), / 404 /);
  assert.equal((await host.run("litmusctl", "force", "up", "web", "-d")).code, 0);

  host.configure(`admin_allow "127.0.0.2"\n${config}`);
  litmus.signal("SIGHUP");
  await litmus.logged("reloaded");
  assert.match(await send("POST /down"), / 403 .*127.0.0.1 .*admin_allow/s);
  assert.equal(await host.health("web"), 60);
  assert.doesNotMatch(litmus.stderr, /sesam/);
});

Deno.test("hung checks are run once for many clients, spoil no other, and leave nothing", async () => {
  const hang = (seconds) =>
    `s.depends Dependency::Script, "sleep 600 & echo $$ $! >> pids; wait", timeout: ${seconds}\n`;
  await using host = litmusHost(
    constantService("hung", 50, hang(2).repeat(3)) + constantService("web", 60),
  );
  const litmus = await host.litmus();
  const pids = () => host.folder.read("pids").trim().split(/\s/);
  const answers = Array.from({ length: 40 }, () => host.health("hung"));
  const index = host.ask("GET /");
  // All three are alive at once, and meanwhile the other service answers.
  await eventually(() => pids().filter(isAlive).length === 6);
  assert.equal(await host.health("web"), 60);
  assert.deepEqual(new Set(await Promise.all(answers)), new Set([0]));
  assert.match((await index).text, /hung .* 0 .*\n web .* 60 /);
  assert.equal(pids().length, 6);
  await eventually(() => !pids().some(isAlive));

  host.configure(constantService("hung", 50, hang(600)));
  litmus.signal("SIGHUP");
  await litmus.logged("reloaded");
  const unanswered = exchange(host.port, "GET /hung/status HTTP/1.0\r\n\r\n");
  await eventually(() => pids().length === 8);
  assert.equal((await litmus.stop()).code, 0);
  assert.equal(await unanswered, "");
  await eventually(() => !pids().some(isAlive));
});

Deno.test("a bad reload keeps the old config, and cache_ttl never hides a force", async () => {
  const counted = 's.depends Dependency::Script, "echo >> runs"';
  await using host = litmusHost(`cache_ttl 600\n${constantService("web", 60, counted)}`);
  const litmus = await host.litmus();
  assert.equal(await host.health("web"), 60);
  host.folder.write("data/web_health", "9\n");
  assert.deepEqual([await host.health("web"), host.folder.read("runs")], [9, "\n"]);

  host.configure("service do");
  litmus.signal("SIGHUP");
  await litmus.logged(/error: the old config stays in use: .*services.conf:1/);
  assert.equal(await host.health("web"), 9);
  assert.match((await host.ask("GET /metrics")).text, /^litmus_config_last_reload_successful 0/m);

  host.configure(`check_interval 0.05\n${constantService("new", 70, counted)}`);
  litmus.signal("SIGHUP");
  await eventually(() => host.folder.read("runs").length > 4);
  await eventually(async () => await host.health("new") === 70);
  assert.equal((await host.ask("GET /web/status")).status, 404);
});

Deno.test("a reload loses no service to a file that a failed write left empty", async () => {
  await using host = litmusHost(constantService("web", 60));
  const litmus = await host.litmus();
  for (const [file, left] of [["litmus.d/services.conf", ""], ["litmus.conf", "\n"]]) {
    const whole = host.folder.read(file);
    host.folder.write(file, left);
    litmus.signal("SIGHUP");
    await litmus.logged(new RegExp(`the old config stays in use: .*${file} is empty`));
    assert.equal(await host.health("web"), 60);
    host.folder.write(file, whole);
  }

  // An empty file that never held a service is no obstacle, and a comment is not empty.
  host.folder.write("litmus.d/later.conf", "");
  litmus.signal("SIGHUP");
  await litmus.logged("reloaded");
  host.configure("# retired\n");
  litmus.signal("SIGHUP");
  await eventually(async () => (await host.ask("GET /web/status")).status === 404);
});

Deno.test("idle clients past the descriptor limit starve neither replies nor checks", async () => {
  await using host = litmusHost(constantService("web", 60, 's.depends Dependency::Script, "true"'));
  const limited = (name) => ["sh", "-c", 'ulimit -n 100 && exec "$0" "$@"', bin(name)];
  await host.start(limited("litmus"));
  using idle = new DisposableStack();
  for (let i = 0; i < 250; i++) idle.use(await Deno.connect({ port: host.port }));
  assert.match(
    await output([...limited("litmusctl"), "status", "web"], host.options),
    /^Health: 60/,
  );
});

Deno.test("a force that cannot be written says so, and replies go on", async () => {
  await using host = litmusHost(constantService("web", 60));
  host.folder.write("data", "a file, where the folder should be");
  await host.litmus();
  const { code, stdout } = await host.run("litmusctl", "force", "down", "-r", "x");
  assert.equal(code, 1);
  assert.match(stdout, /^cannot change data\/global_down: /);
  assert.equal(await host.health("web"), 60);
});

Deno.test("a blocked standard error and a log rotation's signal stop no reply", async () => {
  await using host = litmusHost(constantService("web", 60));
  // A pipe that the process holds open itself, and that is full before it starts.
  const blocked = `mkfifo log; exec 2<>log; dd if=/dev/zero of=log oflag=nonblock 2>/dev/null
    exec "$0" -b 127.0.0.1`;
  await using litmus = start(["sh", "-c", blocked, bin("litmus")], host.options);
  await eventually(async () => await host.health("web") === 60);
  litmus.signal("SIGUSR1");
  assert.equal((await host.ask("POST /web/health", "health=7")).status, 201);
  assert.equal(await host.health("web"), 7);
});

Deno.test("rough requests that the original takes are answered", async () => {
  await using host = litmusHost(constantService("web", 60));
  await host.litmus();
  const send = (line, rest = "\r\n") => exchange(host.port, `${line} HTTP/1.0\r\n${rest}`);
  for (const path of ["//web//status", "/x/../web/./%73tatus", "HTTP://h/web/status#a"]) {
    assert.match(await send(`GET ${path}`), / 200 .*Health: 60/s, path);
  }
  const rough = "Accept: a,\r\n application/json\r\nTransfer-Encoding: identity\r\n\r\n";
  assert.match(await send("GET /web/status", rough), /"health":60/);
  assert.match(await exchange(host.port, "GET /web/status\r\n"), /^Health: 60\n/);
  assert.match(await send("POST //web/health?health=1&health=33.3%25"), / 201 /);
  assert.match(await send("POST //down"), / 400 /);
  assert.equal(await host.health("web"), 33);
});
