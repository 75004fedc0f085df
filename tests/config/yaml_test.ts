import assert from "node:assert/strict";
import { durationOrZeroMs, optional, text } from "../../lib/config/decode.ts";
import { parseYaml } from "../../lib/config/yaml.ts";
import { parseEndpoint } from "../../lib/net/endpoint.ts";
import { forAll } from "../support/random.ts";

function read(text, lastKeyWins) {
  const warnings = [];
  const data = parseYaml(text, { warn: (line) => warnings.push(line), lastKeyWins });
  return [JSON.parse(JSON.stringify(data)), ...warnings];
}

Deno.test("only the first document is read, with a warning if another holds anything", () => {
  for (const start of ["", "---\n", "# a\n\n--- # b\n", "%YAML 1.1\n---\n", "\ufeff# a\n---\n"]) {
    const first = `${start}a: |\n  ---\n`;
    for (const end of ["", "---", "---\n", "...\n", "...\n--- # c\n\n# d\n---\n"]) {
      assert.deepEqual(read(first + end), [{ a: "---\n" }], first + end);
    }
    for (const end of ["---\nb: [", "--- b", "...\nb"]) {
      const warning = `only the first YAML document is read, and it ends at line ${
        first.split("\n").length
      }`;
      assert.deepEqual(read(first + end), [{ a: "---\n" }, warning]);
    }
  }
});

Deno.test("a type's tag is passed over, and text that looks like one is kept", () => {
  const text = `a: !!int 1\nb: [!!float "2", !!bool no]\n!ruby/symbol c: !!null\nd: x !!int y`;
  assert.deepEqual(read(text), [{ a: "1", b: ["2", "no"], c: null, d: "x !!int y" }]);
  assert.throws(() => read(`${text}\ne: !vault x`), /line 5.*unknown tag/);
});

Deno.test("a repeated key is an error, or else its last value wins as in Ruby", () =>
  forAll(200, (random) => {
    const pairs = random.array(1, 6, (i) => [random.pick(["a", "b", "7"]), `${i}`]);
    const spelled = pairs.map(([key, value]) =>
      `${random.pick([key, `"${key}"`, `'${key}'`])}: ${value}`
    );
    const text = `m:\n  ${spelled.join("\n  ")}\n`;
    const m = Object.fromEntries(pairs);
    const [data, ...warnings] = read(text, true);
    assert.deepEqual([data, warnings.length], [{ m }, pairs.length - Object.keys(m).length]);
    if (warnings.length === 0) return;
    assert.throws(() => read(text), /duplicated/);
    assert.throws(() => read(`{${spelled.join(", ")}}`, true), /duplicated/);
  }));

Deno.test("Go's negative durations and named ports are taken", () => {
  assert.deepEqual(["-1s", "2s"].map((text) => durationOrZeroMs(text, "")), [0, 2000]);
  assert.throws(() => durationOrZeroMs("-soon", "a"), /a: expected a duration/);
  assert.deepEqual(parseEndpoint(":domain"), { host: "", port: 53 });
  assert.throws(() => parseEndpoint("a:constructor"), /expected host:port/);
});

Deno.test("a spelling of null is absent only where it is unquoted", () => {
  const read = (source) => parseYaml(source, { keepsQuotedNulls: true });
  const valueOf = (source) => optional(text)(read(source).a, "a");
  for (const word of ["~", "null", "Null", "NULL"]) {
    const plain = [
      ...["a: @", "a: @ # it's", "a:\n  @\n", "a: @\r\n", '{"a":@}', "{a: @, b: '@'}"],
      ...["a: !!null @", "b: &null @\na: *null", "<<: {a: @}", "b: x |\na: @"],
    ];
    const quoted = [
      ...['a: "@"', "a: '@'", "{b: @, a: '@'}", "b: &b '@'\na: *b", "a: !!str @"],
      ...["a: !!str &b @", "a: |-\n  @\n", "a: >- # why\r\n  @\r\n"],
      `a: "\\x${word.charCodeAt(0).toString(16)}${word.slice(1)}"`,
    ];
    for (const [forms, value] of [[plain, undefined], [quoted, word]]) {
      for (const form of forms) assert.equal(valueOf(form.replaceAll("@", word)), value, form);
    }
    for (const longer of [`x ${word}`, `${word} x`, `/dev/${word}`, `${word}, ${word}`]) {
      assert.equal(valueOf(`a: ${longer}`), longer);
    }
    // Where text is required, as in a command's arguments, either spelling is that text.
    const items = read(`[${word}, "${word}"]`);
    assert.deepEqual(items.map((item) => text(item, "")), [word, word]);
    assert.equal(items[0], word);
    // Without the option, as for rgap's plugins, every scalar is a plain string.
    assert.deepEqual(parseYaml(`[${word}, "${word}"]`), [word, word]);
  }
});
