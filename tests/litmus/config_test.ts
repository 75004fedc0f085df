import assert from "node:assert/strict";
import { UserError } from "../../lib/errors.ts";
import { readRubyForm } from "../../lib/litmus/config/ruby_form.ts";
import { readYamlForm, writeYamlForm } from "../../lib/litmus/config/yaml_form.ts";
import { measure } from "../../lib/litmus/measure.ts";
import { systemClock } from "../../lib/os/time/clock.ts";
import { CHECKS } from "../../plugins/checks/mod.ts";
import { constantService, loadFiles, meaningOf, webServer } from "../support/litmus.ts";
import { forAll } from "../support/random.ts";

const reader = { plugins: CHECKS, unknownKey: assert.fail, warn: assert.fail };
const names = ({ services }) => services.map(({ name }) => name);
const yamlService = (name) => `services: {${name}: {checks: [{type: cpu_load, weight: 1}]}}\n`;

Deno.test("an empty config has the defaults", async () => {
  for (const name of ["a.conf", "a.yaml"]) {
    const { settings, services } = await loadFiles({ [name]: "# nothing\n" });
    assert.deepEqual([settings.port, settings.dataDirectory, services], [9292, "/etc/litmus", []]);
  }
});

Deno.test("the examples of the original's manual load, alike in both forms", async () => {
  const [uri, ca] = ["https://localhost/heartbeat", "/etc/ssl/certs/ca-certificates.crt"];
  for (const withLoad of [false, true]) {
    const ruby = await loadFiles({
      "litmus.conf": 'include_files "litmus.d/*.conf"\n\nport 80\n\ndata_directory "/litmus"',
      "litmus.d/myapp.conf": `service "myapp" do |s|
  s.depends Dependency::HTTP, "${uri}", :method => "GET", :ca_file => "${ca}"
${withLoad ? "  s.measure_health Metric::CPULoad, :weight => 100\n" : ""}end`,
    });
    const yaml = await loadFiles({
      "litmus.conf.yaml":
        "---\ninclude-files: 'litmus.d/*.yaml'\nport: 80\ndata_directory: '/litmus'",
      "litmus.d/myapp.yaml": `---
services:
  myapp:
    dependencies:
      - type: http
        uri: '${uri}'
        method: 'GET'
        ca_file: '${ca}'
${withLoad ? "    checks:\n      - type: cpu_load\n        weight: 100" : ""}`,
    });
    assert.deepEqual(meaningOf(ruby), meaningOf(yaml));
    assert.deepEqual([ruby.settings.port, ruby.settings.dataDirectory], [80, "/litmus"]);
    assert.deepEqual(meaningOf(ruby).services, [["myapp", [
      [`Dependency::HTTP(${uri})`, 2000],
      ...withLoad ? [["Metric::CPULoad(100)", 5000]] : [],
    ]]]);
    const warning = "litmus.d/myapp.conf:1: myapp has no metric, so its health is always 0";
    assert.deepEqual(ruby.warnings, withLoad ? [] : [warning]);
  }
});

Deno.test("includes mix forms, sort, skip dot files and start from the main file", async () => {
  const config = await loadFiles({
    "etc [1]/main.conf": 'port 1\ninclude_files "d/*"\ncache_ttl 3',
    "etc [1]/d/b.YML.txt": `port: 3\ncache_ttl: 9\ninclude_files: 'more/**/*.{rb,conf}'`,
    "etc [1]/d/a.conf": `port 2\n${constantService("a", 1)}`,
    "etc [1]/d/.a.conf.swp": "\0junk",
    "etc [1]/d/folder/x.conf": "junk",
    "etc [1]/more/deep/c.rb": `include_files "../outside.yaml"\n${constantService("a", 2)}`,
    "outside.yaml": yamlService("z"),
  });
  assert.deepEqual([config.settings.port, config.settings.cacheTtlMs], [3, 3000]);
  assert.deepEqual(names(config), ["a", "z"]);
  assert.deepEqual(config.warnings, [
    "etc [1]/more/deep/c.rb:2: this service replaces the one at etc [1]/d/a.conf:2",
  ]);
});

Deno.test("a cycle is refused, and a glob that finds nothing is a warning", async () => {
  await assert.rejects(loadFiles({ a: "include_files 'b.yml'", "b.yml": "include_files: a" }), {
    message: "include_files makes a cycle: a includes b.yml includes a",
  });
  assert.deepEqual((await loadFiles({ a: "include_files 'd/*'" })).warnings, [
    'a:1: include_files: "d/*" matches no file',
    "a defines no service",
  ]);
});

Deno.test("a very long word is not repeated whole in a refusal", async () => {
  const long = "a".repeat(5000);
  for (
    const rest of [
      `A${long}`,
      `FileContents, "f", /a/${long}`,
      `FileContents, "f", /[[:${long}:]]/`,
    ]
  ) {
    await assert.rejects(
      loadFiles({ f: `service("s") { |s| s.depends Dependency::${rest} }` }),
      ({ message }) => message.includes("a…") && message.length < 500,
    );
  }
});

Deno.test("too many included files are refused before any is read", async () => {
  const globs = Array(501).fill("'d/*'").join(", ");
  const files = Object.fromEntries(Array.from({ length: 10 }, (_, i) => [`d/${i}`, "bad"]));
  await assert.rejects(loadFiles({ a: `include_files ${globs}`, ...files }), /over 5000 files/);
});

Deno.test("an unknown key is reported, and the rest still loads", async () => {
  const config = await loadFiles({
    "a.yaml": "prot: 1\nservices: {a: {check: [], checks: [{type: cpu_load, weight: 1, x: 2}]}}",
  });
  assert.deepEqual(names(config), ["a"]);
  assert.deepEqual(config.unknownKeys.map((message) => message.split(";")[0]), [
    'a.yaml: unknown key "prot"',
    'a.yaml: services.a: unknown key "check"',
    'a.yaml: services.a.checks[0]: unknown key "x"',
  ]);
});

Deno.test("each mistake is named with its place, and no password is repeated", async () => {
  const inService = (line) => `service "a" do |s|\n  ${line}\nend`;
  const ruby = [
    ['\nsystem "touch x"', /^f:2: expected service or one of .*found `system`/],
    ["port ENV['PORT']", /^f:1: expected a plain value, found `ENV`/],
    ["port `id`", /^f:1: expected a plain value/],
    ["port 80 + 1", /^f:1: expected the end of the statement, found `\+`/],
    ["port 80 if true", /^f:1: expected the end of the statement, found `if`/],
    ["port\n80", /^f:1: expected a value, found the end of the line/],
    ["port 70000", /^f:1: port: expected a whole number from 1 to 65535/],
    ['data_directory "/a/#{x}"', /^f:1: interpolation is not supported/],
    ['data_directory "/a\n\n', /^f:1: this " is never closed/],
    [`port ${"[".repeat(9999)}`, /^f:1: values are nested deeper/],
    ["admin_allow %w(::1 10.0.0.0/33)", /^f:1: admin_allow\[1\]: expected an address/],
    ['\nservice "a" do |s|\n', /^f:2: this service has no `end`/],
    ['service "../a" do end', /^f:1: bad service name "..\/a"/],
    [inService("t.depends Dependency::Script, 'a'"), /^f:2: expected s.depends/],
    [inService("s.depends Metric::CPULoad, 1"), /^f:2: unknown dependency Metric::CPULoad/],
    [inService("s.depends Dependency::TCP, 'a'"), /^f:2: port: a value is required/],
    [inService("s.depends Dependency::Script, 'a', 5"), /^f:2: too many arguments/],
    [inService("s.depends Dependency::Script, 'a', timeout: -1"), /^f:2: timeout: .*negative/],
    [inService("s.depends Dependency::HTTP, 'http://u:se/cret@h'"), /^f:2: uri: expected an http/],
    [inService("s.depends Dependency::HTTP, 'a' %(secret)"), /^f:2: expected the end/],
    [inService("s.depends Dependency::FileContents, 'a', /(/"), /^f:2: regex: cannot use/],
    [inService("s.measure_health Metric::CPULoad, weight: 1e7"), /^f:2: weight: expected a number/],
    ["#".repeat(2 << 20), /larger than the limit of 1 MiB/],
  ];
  const yaml = [
    [
      "services: {a: {checks: [{type: tcp}]}}",
      /^f.yml: services.a.checks\[0\].type: unknown metric/,
    ],
    [
      "services: {a: {checks: [{type: cpu_load}]}}",
      /^f.yml: services.a.checks\[0\]: weight: a val/,
    ],
    ["services: [a]", /^f.yml: services: expected a mapping/],
    ["port: 1\n port: 2", /^f.yml: invalid YAML at line 2/],
  ];
  for (const [file, cases] of [["f", ruby], ["f.yml", yaml]]) {
    for (const [text, message] of cases) {
      await assert.rejects(loadFiles({ [file]: text }), (error) => {
        assert.match(error.message, message);
        return error instanceof UserError && !error.message.includes("cret");
      });
    }
  }
});

/** Statements, and one of the many ways to write them in Ruby. */
function randomConfig(random) {
  const word = () =>
    random.text([..."ab09 :#'\"\\-{}[],&*!|>%@`~é😀\n\t\x7f\u0085\u2028\ufeff", "null"], 0, 6);
  const value = () =>
    random.chance(0.8) ? word() : random.chance(0.3) ? null : random.array(0, 2, word);
  const spell = (v) =>
    Array.isArray(v)
      ? `[${v.map(spell)}]`
      : v === null
      ? "nil"
      : `'${v.replace(/['\\]/g, "\\$&")}'`;
  const comma = () => random.pick([", ", ",", ",\n    ", ", # end\n\n", " \\\n, "]);
  const call = (name, args) => random.pick([`${name} ${args}`, `${name}(${args})`]);
  const stop = () => random.pick(["\n", "; ", " # do\n\n", "\n=begin\nport 1\n=end\n"]);

  const port = String(random.int(1, 999));
  const statements = [{ key: "port", value: port }];
  let ruby = call("port", port) + stop();
  for (const name of random.array(0, 3, (i) => `s${i}`)) {
    const s = random.pick(["s", "service"]);
    const plugins = random.array(0, 4, () => random.pick(CHECKS))
      .sort((a, b) => a.role.localeCompare(b.role));
    const checks = [];
    let body = "";
    for (const plugin of plugins) {
      const options = {};
      const args = plugin.rubyArguments.map((key) => spell(options[key] = value()));
      if (random.chance()) {
        const pair = random.pick([":timeout => ", "timeout: "]) + spell(options.timeout = word());
        args.push(random.pick([pair, `{ ${pair} }`]));
      }
      const method = plugin.role === "metric" ? "measure_health_with_args" : "depends";
      const rubyClass = random.pick(["", "LitmusPaper::"]) + random.pick(plugin.rubyClasses);
      body += call(`${s}.${method}`, [rubyClass, ...args].join(comma())) + stop();
      checks.push({ plugin, options });
    }
    statements.push({ name, checks });
    ruby += random.pick([
      `${call("service", random.pick([`:${name}`, `"${name}"`]))} do |${s}|\n${body}end`,
      `service(:${name}) { |${s}| ${body} }`,
    ]) + stop();
  }
  return { statements, ruby };
}

const plain = (statements) =>
  JSON.stringify(statements, (key, value) => key === "where" ? undefined : value);

Deno.test("every spelling of a Ruby config reads alike, and converts to YAML that does too", () =>
  forAll(500, (random) => {
    const { statements, ruby } = randomConfig(random);
    const read = readRubyForm(ruby, "f", reader);
    assert.equal(plain(read), plain(statements));
    const yaml = writeYamlForm(read);
    assert.equal(plain(readYamlForm(yaml, "f", reader)), plain(statements));
  }));

Deno.test("a damaged Ruby config is read, or refused with a line that it has", () =>
  forAll(1500, (random) => {
    const { ruby } = randomConfig(random);
    const at = random.int(0, ruby.length);
    const damage = random.text([..."\"'/%\\(){}[]:,#\n0x", "end"], 0, 3);
    const text = ruby.slice(0, at) + damage + ruby.slice(at + random.pick([0, 1, 5, 999]));
    try {
      readRubyForm(text, "f", reader);
    } catch (error) {
      assert(error instanceof UserError, error);
      assert(Number(/^f:(\d+): /.exec(error.message)[1]) <= text.split("\n").length);
    }
  }));

Deno.test("a block's variable may be of any length, and no other name stands for it", () => {
  const read = (variable, used) =>
    readRubyForm(
      `service "a" do |${variable}|\n${used}.measure_health Metric::CPULoad, weight: 1\nend`,
      "f",
      reader,
    );
  const long = "v".repeat(40_000);
  assert.equal(plain(read(long, long)), plain(read("s", "s")));
  assert.throws(() => read("s", "ss"), /f:2: expected s\.depends, .* found `ss`;/);
  assert.throws(() => read(long, `${long}w`), ({ message }) => message.length < 500);
});

Deno.test("a quoted null is text in both forms, and stays so when converted", async () => {
  using server = webServer(() => new Response("fine"));
  const uri = `http://127.0.0.1:${server.port}/`;
  const ruby = (value) =>
    `data_directory ${value}
    service("a") { |s| s.depends Dependency::HTTP, "${uri}", content: ${value}, timeout: 30 }`;
  const yaml = (value) =>
    `data_directory: ${value}
services: {a: {dependencies: [{type: http, uri: "${uri}", content: ${value}, timeout: 30}]}}`;
  const converted = (source) => writeYamlForm(readRubyForm(source, "f", reader));
  const outcome = async (files) => {
    const { settings, services } = await loadFiles(files);
    const { results } = await measure(services[0], systemClock, new AbortController().signal);
    return [settings.dataDirectory, results[0].reason];
  };
  for (const word of ["~", "null", "Null", "NULL"]) {
    const quoted = `"${word}"`;
    for (
      const files of [{ "a.yml": yaml(quoted) }, { a: ruby(quoted) }, {
        "a.yml": converted(ruby(quoted)),
      }]
    ) {
      assert.deepEqual(await outcome(files), [word, `the body does not match ${quoted}`]);
    }
    for (
      const files of [{ "a.yml": yaml(word) }, { a: ruby("nil") }, {
        "a.yml": converted(ruby("nil")),
      }]
    ) {
      assert.deepEqual(await outcome(files), ["/etc/litmus", undefined]);
    }
    const again = writeYamlForm(readYamlForm(yaml(word), "f", reader));
    assert.deepEqual(await outcome({ "a.yml": again }), ["/etc/litmus", undefined]);
  }
});
