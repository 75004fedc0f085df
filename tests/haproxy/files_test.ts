import assert from "node:assert/strict";
import {
  configText,
  parseConfigText,
  parseStateText,
  stateText,
} from "../../plugins/outputs/haproxy/file_text.ts";
import { parseOptions } from "../../plugins/outputs/haproxy/options.ts";
import { parseServerOptions, wordsToAdd } from "../../plugins/outputs/haproxy/server_options.ts";
import { forAll } from "../support/random.ts";

const mappingOf = (mapping, spec = { server_state_file: "/state" }) =>
  parseOptions(
    {
      socket: "/s",
      ...spec,
      mappings: [{ group: 1, backend: "web", config_file: "/web.cfg", ...mapping }],
    },
    { path: "spec", group: BigInt },
  ).mappings[0];

Deno.test("a config file gives back the servers that it was written with, however it is saved", () =>
  forAll(300, (random) => {
    const servers = random.array(1, 5, (i) => ({
      name: `rgap-${random.pick(["::1", "127.0.0.1"])}-${i}`,
      endpoint: random.pick(["[::1]:80", "127.0.0.1:80"]),
      id: random.int(4096, 2 ** 20),
    }));
    const options = random.array(0, 3, () => random.pick(["check", "ssl", "id", "a\\#"])).join(" ");
    const text = configText(mappingOf({ config_lines: "server x 127.0.0.1:1" }), {
      servers,
      options,
    });
    const saved = random.pick(["", "\ufeff"]) + text.replaceAll("\n", random.pick(["\n", "\r\n"]));
    assert.deepEqual(parseConfigText(saved, "web"), { servers, options });
  }));

Deno.test("a state file gives back each backend's lines, however it is saved", () =>
  forAll(300, (random) => {
    const line = () => `3 ${random.pick(["web", "api"])} ${random.bytes(18).join(" ")}`;
    const lines = random.array(0, 5, line);
    const saved = random.pick(["", "\ufeff"]) +
      stateText(lines).replaceAll("\n", random.pick(["\n", "\r\n"]));
    assert.deepEqual(parseStateText(saved).get("web") ?? [], lines.filter((it) => /web/.test(it)));
  }));

Deno.test("no server is written with options that were never accepted, or with a static one's id", () => {
  const servers = [5000, 5001].map((id) => ({ name: `rgap-${id}`, endpoint: "127.0.0.1:80", id }));
  const mapping = mappingOf({ config_lines: ["balance first", "server x 127.0.0.1:1 id 5000"] });
  assert.doesNotMatch(configText(mapping, { servers }), /server rgap-/);
  const text = configText(mapping, { servers, options: "" });
  assert.deepEqual(parseConfigText(text, "web").servers, servers.slice(1));
});

Deno.test("settings that would make the files unsafe are refused", () => {
  for (
    const [mapping, spec, problem] of [
      [{}, {}, /config_file: needs server_state_file/],
      [{}, { server_state_file: "/web.cfg" }, /config_file: duplicate of spec.server_state_file/],
      [{ config_file: "", config_lines: "mode tcp" }, undefined, /no use without config_file/],
      [{ config_lines: "backend web\n  mode tcp" }, undefined, /only the lines inside/],
      [{ config_lines: ["server\trgap-1 ::1:80"] }, undefined, /config_lines\[0\]: servers named/],
      [{ config_lines: "mode\0tcp" }, undefined, /control characters/],
      [{ server_options: "guid a" }, undefined, /would stop HAProxy from starting/],
    ]
  ) assert.throws(() => mappingOf(mapping, spec), problem);
});

Deno.test("our default options give way to the user's, and to HAProxy's limit of words", () => {
  const words = (text, major) => wordsToAdd(parseServerOptions(text), major).join(" ");
  assert.equal(words("check inter 100", 3), "downinter 100ms hash-key addr-port check inter 100");
  assert.equal(words("check downinter 1s hash-key id", 3), "check downinter 1s hash-key id");
  assert.equal(words("pool-max-conn 0", 2), "pool-purge-delay 5s pool-max-conn 0");
  assert.equal(words("check ".repeat(50), 2).split(" ").length, 52);
});
