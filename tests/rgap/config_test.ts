import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { UserError } from "../../lib/errors.ts";
import { loadConfig, parseConfig } from "../../lib/rgap/listener/config/config.ts";
import { OUTPUTS } from "../../plugins/outputs/mod.ts";
import { datagram, OTHER_PSK, PSK } from "../support/datagrams.ts";
import { forAll } from "../support/random.ts";
import { scratchFolder } from "../support/scratch.ts";

const LISTEN = "listen: [127.0.0.1:8271]\n";
const BASE = `${LISTEN}groups:\n  - id: 1000\n    psk: ${PSK}\n    expire: 15s\n`;
const output = (kind, spec) => `${BASE}outputs:\n  - kind: ${kind}\n    spec: ${spec}\n`;
const parse = (text) => parseConfig(text, OUTPUTS);
const signs = (key, psk) => key.screen(datagram({ address: "::1", psk }));

Deno.test("clock_skew that is absent, zero or over expire means expire", async () => {
  for (const [line, ms] of [["", 15e3], ["0", 15e3], ["0s", 15e3], ["1m", 15e3], ["10s", 10e3]]) {
    assert.equal((await parse(`${BASE}    clock_skew: ${line}`)).groups[0].clockSkewMs, ms);
  }
});

Deno.test("files work as people write them", async () => {
  const digits = "0123456789".repeat(7).slice(0, 64);
  const { groups, outputs, warnings } = await parse(`${LISTEN}groups:
  - &base { id: 0x3e8, psk: ${PSK.toUpperCase()}, expire: 1m30s, clock_skew: ~ }
  - <<: *base
    id: "1_001"
    psk: ${digits}
  - { <<: [{ expire: 1h }, *base], id: 18446744073709551615, readiness_delay: null }
outputs:
  - kind: noop
    spec:
  - kind: eventlog
  - { kind: eventlog, spec: { only_groups: null } }
  - { kind: dns, spec: { bind_address: ":8253", compress: yes, non_authoritative: No } }
  - { kind: command, spec: { group: 1000, command: [echo, 1000, "null", "", 0x10] } }
`);
  assert.deepEqual(groups.map(({ id, expireMs }) => [id, expireMs]), [
    [1000n, 90e3],
    [1001n, 90e3],
    [2n ** 64n - 1n, 3600e3],
  ]);
  assert.ok(signs(groups[0].keys[0], PSK) && signs(groups[1].keys[0], digits));
  assert.deepEqual(outputs[2].options, { only_groups: undefined });
  assert.deepEqual([outputs[3].options.compress, outputs[3].options.non_authoritative], [
    true,
    false,
  ]);
  assert.deepEqual(outputs[4].options.command, ["echo", "1000", "null", "", "0x10"]);
  assert.deepEqual(warnings, []);
});

Deno.test("config and key files read the same however they were saved", async () => {
  using folder = scratchFolder();
  const utf16 = (text) => Buffer.from(text, "utf16le");
  for (
    const save of [
      (text) => text.replaceAll("\n", "\r\n"),
      (text) => `\ufeff${text}`,
      (text) => utf16(`\ufeff${text.replaceAll("\n", "\r\n")}`),
      (text) => utf16(`\ufeff${text}`).swap16(),
      utf16,
    ]
  ) {
    const keys = folder.write("keys", save(`# new\n ${OTHER_PSK} # since May\n\n${PSK}`));
    const file = folder.write("a.yaml", save(BASE.replace(/psk: .*/, `psk_file: ${keys}`)));
    const [group] = (await loadConfig(file, OUTPUTS)).groups;
    assert.equal(group.expireMs, 15e3);
    assert.ok(signs(group.keys[0], OTHER_PSK) && signs(group.keys[1], PSK));
  }
});

const laughs = Array.from({ length: 30 }, (_, i) => `k${i + 1}: &a${i + 1} [*a${i}, *a${i}]`);
const haproxy = (mapping) => output("haproxy", `{ socket: /s, mappings: [{ ${mapping} }] }`);
const groupKey = (line) => BASE.replace(/( +)expire: .*/, `$&\n$1${line}`);
const MISTAKES = [
  [groupKey("min_up: 50"), "groups[0].min_up: expected a percentage up to 100, such as 50%"],
  [groupKey("min_up: 101%"), "groups[0].min_up: expected a percentage"],
  [groupKey("hold_for: 0"), "groups[0].hold_for: expected a duration over zero"],
  [groupKey("max_draining: 0"), "groups[0].max_draining: expected a number of members from 1 up"],
  [groupKey("allow: []"), "groups[0].allow: an empty list would keep everyone out"],
  [groupKey("deny: [10.0.0.0/33]"), "groups[0].deny[0]: expected an address, or a prefix"],
  [groupKey("master_key_file: /none"), "groups[0].master_key_file: cannot read /none"],
  [`${BASE}\nname: lb 1`, "name: expected up to 63 letters"],
  [`${BASE}\nstate_file: /var/lib/`, "state_file: expected a file's path"],
  ["", "listen: expected at least one address"],
  ["- a", "expected a mapping, found a list"],
  [`${BASE}output: []`, "output: unknown key; expected one of listen, groups, outputs"],
  [`${BASE}    expiry: 1s`, "groups[0].expiry: unknown key; expected one of id, psk,"],
  ["listen: 127.0.0.1:8271", "listen: expected a list"],
  ["listen: [localhost]", "listen[0]: expected host:port"],
  ["listen: ['239.1.1.1:1@a/b']", "listen[0]: expected an interface's name or IP/prefix"],
  [BASE.replace("15s", "15"), "groups[0].expire: expected a duration with a unit, such as 15s"],
  [BASE.replace("15s", "0"), "groups[0].expire: expected a duration over zero"],
  [BASE.replace("15s", ""), "groups[0].expire: a value is required"],
  [BASE.replace("15s", PSK), "groups[0].expire: expected a duration"],
  [BASE.replace("1000", "18446744073709551616"), "groups[0].id: expected a whole number"],
  [BASE.replace(PSK, PSK.slice(1)), "groups[0].psk: expected 64 hex digits"],
  [BASE.replace(PSK, `[${PSK}, x${PSK}]`), "groups[0].psk[1]: expected 64 hex digits"],
  [BASE.replace(PSK, `[${Array(17).fill(PSK)}]`), "groups[0].psk: expected at most 16 keys"],
  [BASE.replace(PSK, ""), "groups[0].psk: a key is required"],
  [BASE.replace("psk:", "psk_file:"), "groups[0].psk_file: cannot read <hidden>: no such file"],
  [`${LISTEN}groups: [{ psk:${PSK} }]`, 'groups[0]["psk:<hidden>"]: unknown key'],
  [`${BASE}  - { id: 0x3e8, psk: ${PSK}, expire: 1s }`, "groups[1].id: duplicate of groups[0].id"],
  [BASE.replace("    psk", "   psk"), "invalid YAML at line 4"],
  [BASE.replace("psk: ", 'psk: "'), "invalid YAML at line"],
  [BASE.replace("psk: ", "psk: *"), "invalid YAML at line"],
  [BASE.replace("psk: ", "psk: !"), "invalid YAML at line"],
  [`${BASE}    psk: ${PSK}\n`, "invalid YAML at line 6"],
  [`k0: &a0 x\n${laughs.join("\n")}`, "YAML expands past the limit"],
  ["a: &a [*a]", "YAML is nested deeper than 64 levels"],
  ["[".repeat(200_000), "invalid YAML"],
  [output(PSK, ""), 'outputs[0].kind: unknown output "<hidden>"; expected one of noop, log,'],
  [output("log", "{ interval: 0 }"), "outputs[0].spec.interval: expected a duration over zero"],
  [output("command", "{ command: [] }"), "outputs[0].spec.command: expected a program"],
  [output("command", "{ command: ls -l }"), "outputs[0].spec.command: expected a list"],
  [output("hostsfile", "{}"), "outputs[0].spec.filename: a value is required"],
  [
    output("hostsfile", '{ filename: h, mappings: [{ hostname: "#a" }] }'),
    "outputs[0].spec.mappings[0].hostname: expected a name, and any aliases, on one line",
  ],
  [
    output("dns", "{ mappings: { a.b: { fallback_addresses: [1.2.3] } } }"),
    'outputs[0].spec.mappings["a.b"].fallback_addresses[0]: expected an IPv4 or IPv6 address',
  ],
  [
    output("dns", "{ mappings: { a: {}, A.: { group: 1 } } }"),
    'outputs[0].spec.mappings["A."]: duplicate',
  ],
  [
    output("dns", "{ mappings: { a..b: {} } }"),
    'outputs[0].spec.mappings["a..b"]: expected a domain',
  ],
  [
    output("dns", "{ zone: z, mappings: { az: {} } }"),
    "outputs[0].spec.mappings.az: expected a name inside",
  ],
  [`${output("dns", "")}  - kind: dns`, "outputs[1].spec.bind_address: duplicate of outputs[0]"],
  [
    haproxy("backend: 'a;shutdown frontend f'"),
    "outputs[0].spec.mappings[0].backend: expected a name",
  ],
  [haproxy("backend: a }, { backend: a"), "outputs[0].spec.mappings[1].backend: duplicate"],
  ...["check; del server a/b", "check\\ndel server a/b", "check\\rx", "a \\\\", "check <<"].map((
    text,
  ) => [
    haproxy(`backend: a, server_options: "${text}"`),
    "outputs[0].spec.mappings[0].server_options: expected ASCII words on one line",
  ]),
  [
    haproxy("backend: a, server_options: check enabled"),
    'outputs[0].spec.mappings[0].server_options: "enabled"',
  ],
];

function isOneCleanLine(error) {
  assert.ok(error instanceof UserError, error.stack);
  assert.doesNotMatch(error.message, /\n/);
  for (let at = 0; at < 40; at += 4) assert.ok(!error.message.includes(PSK.slice(at, at + 24)));
  return true;
}

Deno.test("every mistake is one line that names the key, and shows no key", async () => {
  for (const [text, start] of MISTAKES) {
    await assert.rejects(parse(text), (error) => {
      assert.equal(error.message.slice(0, start.length), start);
      return isOneCleanLine(error);
    }, start);
  }
});

Deno.test("a config damaged anywhere loads, or gives one line that shows no key", () =>
  forAll(1500, async (random) => {
    const chars = [...output("dns", "{ mappings: { a.b: { group: 1000 } } }")];
    for (let edits = random.int(1, 3); edits > 0; edits--) {
      chars.splice(
        random.int(0, chars.length),
        random.int(0, 3),
        random.text(" \n\t:-[]{}&*!|>'\"#,?%@", 0, 2),
      );
    }
    await parse(chars.join("")).catch(isOneCleanLine);
  }));

Deno.test("an output that names an undefined group is a warning, with file and path", async () => {
  using folder = scratchFolder();
  const file = folder.write("a.yaml", output("eventlog", "{ only_groups: [1000, 7] }"));
  assert.deepEqual((await loadConfig(file, OUTPUTS)).warnings, [
    `${file}: outputs[0].spec.only_groups[1]: group 7 is not defined, so it stays empty`,
  ]);
});

Deno.test("a file that is too large, endless or not text is refused", async () => {
  using folder = scratchFolder();
  const load = (contents) => loadConfig(folder.write("a.yaml", contents), OUTPUTS);
  await assert.rejects(load(BASE.padEnd((4 << 20) + 1, "#")), /larger than the limit of 4 MiB/);
  assert.equal((await load(BASE.padEnd(4 << 20, "#"))).groups.length, 1);
  await assert.rejects(loadConfig("/dev/zero", OUTPUTS), /larger than the limit/);
  await assert.rejects(
    load(Buffer.from(`${BASE}x: caf\xe9\n`, "latin1")),
    /line 6 is not valid UTF-8/,
  );
});

Deno.test("a master key that hosts also hold as a psk is refused", async () => {
  using folder = scratchFolder();
  const file = folder.write("master", `${OTHER_PSK}\n${PSK.toUpperCase()}`);
  await assert.rejects(parse(groupKey(`master_key_file: ${file}`)), /also a psk, so hosts have it/);
});

Deno.test("an empty item, a negative delay and a second document load as in the Go rgap", async () => {
  const text =
    `listen:\n  -\n  - :1\ngroups:\n  -\n  - { psk: ${PSK}, expire: 1s, clock_skew: -1s }`;
  const { listen, groups, outputs, warnings } = await parse(`${text}\noutputs:\n  -\n---\nx: 1\n`);
  assert.deepEqual([listen.length, groups[0].clockSkewMs, outputs], [1, 1000, []]);
  assert.match(warnings.join(), /document/);
});

Deno.test("min_up is advised, as no warning, for a group that feeds HAProxy without it", async () => {
  const unguarded = haproxy("group: 1000, backend: a");
  const { advice, warnings } = await parse(unguarded);
  assert.deepEqual([advice.length, warnings], [1, []]);
  assert.match(advice[0], /^groups\[0\]: set `min_up: 50%`/);
  const guarded = unguarded.replace(/( +)expire: .*/, "$&\n$1min_up: 50%");
  for (const text of [guarded, output("dns", "{ mappings: { a: { group: 1000 } } }")]) {
    assert.deepEqual((await parse(text)).advice, []);
  }
});
