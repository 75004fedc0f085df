import assert from "node:assert/strict";
import { UserError } from "../../lib/errors.ts";
import { readValues } from "../../lib/litmus/ruby/literals.ts";
import { compileRubyRegex } from "../../lib/litmus/ruby/regex.ts";
import { Scanner } from "../../lib/litmus/ruby/scanner.ts";
import { testNeeding } from "../support/needs.ts";
import { output, ROOT } from "../support/process.ts";
import { forAll } from "../support/random.ts";

/** Maps each item through a Ruby expression of `x`, in one run of Ruby. */
async function inRuby(items, expression) {
  const program = `puts JSON.generate(JSON.parse(STDIN.read).map { |x| ${expression} })`;
  const argv = ["ruby", "-W0", "-Ku", "-Eutf-8", "-rjson", "-e", program];
  return JSON.parse(await output(argv, { input: JSON.stringify(items) }));
}

const split = (text) => text.split(" ");
const TEXT = [
  ...split("a b é 😀 # , => end ; | \\\\ \\n \\t \\s \\e \\q \\#{ \\u00e9 \\101"),
  " ",
  "\n",
];

function literal(random, depth = 0) {
  const text = (...more) => random.text([...TEXT, ...more], 0, 6);
  const gap = () => random.pick(["", " ", "\n", " # note, ]\n  "]);
  const several = (make) => random.array(0, 3, make).join(`,${gap()}`);
  const key = (i) => random.pick([`k${i}: `, `:k${i} => `, `"k ${i}"=>`, `"k-${i}": `]) + gap();
  return random.pick([
    () => `"${text('\\"', "'", "\\x41", "\\xc3\\xa9", "\\u{1F600}", "\\\n")}"`,
    () => `'${text("\\'", '"', "#{x}")}'`,
    () => `%q(${text("(x)", "\\)")})`,
    () => `%Q[${text("[x]", "\\]")}]`,
    () => `%w(${text("(x)", "\\)", "\\ ")})`,
    () => random.pick(split(':web :"a-b" :ok? true false nil -1 1_000 0 010 0x1F 0b11 2.5 -0.25')),
    () => depth > 2 ? "[]" : `[${gap()}${several(() => literal(random, depth + 1))}${gap()}]`,
    () => depth > 2 ? "{}" : `{${several((i) => key(i) + literal(random, depth + 1))}${gap()}}`,
  ])();
}

testNeeding(["ruby"], "literals mean what they mean to Ruby", async () => {
  const sources = [];
  await forAll(1500, (random) => void sources.push(literal(random)));
  const asText = (_, value) => ["number", "boolean"].includes(typeof value) ? `${value}` : value;
  (await inRuby(sources, "eval(x)")).forEach((value, i) => {
    const ours = readValues(new Scanner(sources[i], "f"))[0];
    assert.equal(JSON.stringify(ours), JSON.stringify(value, asText), sources[i]);
  });
});

const ATOMS = [
  ...split(
    "a b A 1 é - / ] } , . . \\. \\- \\/ \\# \\n \\d \\D \\s \\S \\w \\W \\h \\R \\x41 \\u00e9",
  ),
  ...split("[ab] [^a] [a-z] []a] [a-] [\\]\\\\] [\\d\\s] [(|{] [a-z&&[^b]] [a[1b]] [^\\n]"),
  ...split("[[:alpha:]] [[:^digit:]] [[:punct:][:space:]] \\p{Alpha} \\P{Digit} \\p{L} \\101"),
  "\\ ",
];
const BARE = [
  ...split("^ $ ^ $ \\A \\z \\Z | (?i) (?m) (?-i) (?#note) (?=a) (?!b) (?<=a) {x"),
  " ",
];

function regexSource(random, depth = 0) {
  return random.array(1, 3, () => {
    if (random.chance(0.3)) return random.pick(BARE);
    const opening = depth < 2 && random.chance(0.2) && random.pick(split("( (?: (?i: (?mx:"));
    const atom = opening ? `${opening}${regexSource(random, depth + 1)})` : random.pick(ATOMS);
    return atom + random.pick(["", "", "", ...split("* + ? +? {2} {1,2} {,2}")]);
  }).join("");
}

testNeeding(["ruby"], "regex literals match what they match in Ruby", async () => {
  const cases = [];
  await forAll(1500, (random) => {
    const source = regexSource(random).replace(/\\.|\//g, (s) => s === "/" ? "\\/" : s);
    const texts = random.array(12, 12, () => random.text([..."aabbAB1é -/].#\n\n\r"], 0, 4));
    cases.push([`/${source}/${random.pick(["", "", "i", "m", "x", "mix"])}`, texts]);
  });
  (await inRuby(cases, "r = eval(x[0]); x[1].map { |t| r.match?(t) }")).forEach((matches, i) => {
    const [source, texts] = cases[i];
    const regex = compileRubyRegex(readValues(new Scanner(source, "f"))[0]);
    assert.deepEqual(texts.map((text) => regex.test(text)), matches, JSON.stringify(cases[i]));
  });
});

Deno.test("a regex that cannot be kept true is refused", () => {
  for (
    const source of split("(?>a) a++ a{2}? \\Ka \\g<1> \\xe9 (a a) [a a\\ *a [[:no:]] \\p{No1}")
  ) {
    assert.throws(() => compileRubyRegex(source), /UserError: cannot use this regex/, source);
  }
  assert.throws(() => compileRubyRegex("(".repeat(1e5)), /nested too deeply/);
});

// In a process of its own, since nothing less can end V8's compiler.
Deno.test("a long run of choices compiles, and still matches", async () => {
  const letters = `(${
    [..."abcdefghijklmnopqrstuvwxyz"].flatMap((c) => Array(20).fill(`${c}?`)).join("|")
  })`;
  const runs = [
    ["^", 3000],
    ["a?", 300],
    ["(?:|)", 60],
    ["(?i:\\b)", 60],
    ["(?:(?:|)|a?b?c?d?e?f?g?h?)", 60],
    ["(?:a?b?c?d?e?f?g?h?)?", 60],
    ["(?:|)(?!a?b?c?d?e?f?g?h?!)", 60],
    [`(?:${letters}{3}){2}`, 1],
  ];
  const program = `import { compileRubyRegex } from "./lib/litmus/ruby/regex.ts";
    for (const [unit, times] of ${JSON.stringify(runs)}) {
      const regex = compileRubyRegex(unit.repeat(times) + "ready$");
      console.log(regex.test("ready"), regex.test("ready\\n\\u0100"));
    }`;
  const printed = await output([Deno.execPath(), "eval", program], { cwd: ROOT });
  assert.equal(printed, "true true\n".repeat(runs.length));
});

Deno.test("a regex with many choices keeps its groups' numbers, and gains none", () => {
  const regex = compileRubyRegex("\\A(x|y)a?b?c?d?e?f?g?h?\\1\\z");
  assert.deepEqual(["xabhx", "yy", "xy", "x"].map((t) => regex.test(t)), [
    true,
    true,
    false,
    false,
  ]);
  assert.throws(() => compileRubyRegex("a?b?c?d?e?f?g?h?\\1"), /cannot use this regex/);
});

Deno.test("any text compiles as a regex or is refused", () =>
  forAll(3000, (random) => {
    try {
      compileRubyRegex(random.text([..."ax1\\\\()[]{}?*+|^$.-:&<>=!,#pi"], 1, 8));
    } catch (error) {
      assert(error instanceof UserError, error);
    }
  }));
