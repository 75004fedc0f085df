import assert from "node:assert/strict";
import { integerIn, parseBoolean, parseDurationMs, parseUint64 } from "../../lib/config/scalars.ts";
import { UserError } from "../../lib/errors.ts";
import { forAll } from "../support/random.ts";

Deno.test("durations are Go's", () => {
  const good = {
    "0": 0,
    "500ms": 500,
    "1m30s": 90e3,
    "1.5h": 5400e3,
    ".5s": 500,
    "+2.s": 2e3,
    "1500µs": 1.5,
  };
  for (const [text, ms] of Object.entries(good)) assert.equal(parseDurationMs(text), ms);
  for (const text of ["", "s", "1d", "1 s", "1S", "1m30", "-1s", "1e3s", ".s", "2600000h"]) {
    assert.throws(() => parseDurationMs(text), UserError, text);
  }
  assert.throws(() => parseDurationMs("15"), /with a unit, such as 15s$/);
});

Deno.test("a duration is the sum of its terms, and junk only ever gives a clear error", () =>
  forAll(1000, (random) => {
    const units = Object.entries({ h: 3600e3, m: 60e3, s: 1e3, ms: 1, us: 1e-3, ns: 1e-6 });
    const terms = random.array(1, 5, () => [random.int(0, 9999) / 8, ...random.pick(units)]);
    const expected = terms.reduce((sum, [amount, , ms]) => sum + amount * ms, 0);
    assert.equal(parseDurationMs(terms.map(([amount, unit]) => amount + unit).join("")), expected);
    try {
      assert.ok(parseDurationMs(random.text("0159.+-hmsnu e", 0, 8)) >= 0);
    } catch (error) {
      assert.ok(error instanceof UserError);
    }
  }));

Deno.test("any uint64 survives in every spelling", () =>
  forAll(500, (random) => {
    const n = new DataView(random.bytes(8).buffer).getBigUint64(0) >> BigInt(random.int(0, 63));
    const grouped = n.toLocaleString("en").replaceAll(",", "_");
    for (
      const text of [
        `${n}`,
        grouped,
        `0X${n.toString(16)}`,
        `0${n.toString(8)}`,
        `0b${n.toString(2)}`,
      ]
    ) {
      assert.equal(parseUint64(text), n);
    }
  }));

Deno.test("numbers and booleans outside their forms are refused", () => {
  for (
    const text of ["", "-1", "1.5", "0x", "1.55e1", "1e99", "ten", "_1", "18446744073709551616"]
  ) {
    assert.throws(() => parseUint64(text), UserError, text);
  }
  assert.deepEqual(["1e+06", "1.5e3", "0x1e3"].map(parseUint64), [1000000n, 1500n, 483n]);
  assert.equal(integerIn(1, 5)("5.0"), 5);
  assert.throws(() => integerIn(1, 5)("6"), /from 1 to 5/);
  assert.deepEqual(["Yes", "on", "TRUE", "no", "Off"].map(parseBoolean), [
    true,
    true,
    true,
    false,
    false,
  ]);
  assert.throws(() => parseBoolean("maybe"), UserError);
});
