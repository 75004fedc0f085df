import assert from "node:assert/strict";
import { FaultLog } from "../../../lib/os/log/fault_log.ts";
import { createLogger, LineQueue, throttle } from "../../../lib/os/log/log.ts";
import { manualClock, memoryLog } from "../../support/fakes.ts";

function reader(gate) {
  const self = {
    text: "",
    async write(bytes) {
      await gate;
      self.text += new TextDecoder().decode(bytes);
      return bytes.length;
    },
  };
  return self;
}

Deno.test("a message cannot forge a line or steer a terminal", async () => {
  const sink = reader();
  const queue = new LineQueue(sink);
  createLogger("P: ", queue).warn("a\nP: b\x1b[2J");
  await queue.flush();
  assert.match(sink.text, /^P: \S+Z warning: a\\x0aP: b\\x1b\[2J\n$/);
});

Deno.test("a blocked reader costs lines, which are counted, and never unbounded memory", async () => {
  const gate = Promise.withResolvers();
  const sink = reader(gate.promise);
  const queue = new LineQueue(sink);
  for (let i = 0; i < 10_001; i++) queue.push("x".repeat(1024));
  gate.resolve();
  await queue.flush();
  assert.ok(sink.text.endsWith("x\n1808 log lines were dropped\n"));
});

Deno.test("a throttle lets one line per topic through in a period, and counts the rest", () => {
  const [log, clock] = [memoryLog(), manualClock()];
  const warn = throttle(log, clock);
  for (const topic of ["a", "a", "b", "a"]) warn(topic, () => topic);
  clock.advance(10_000);
  warn("a", () => "a");
  assert.deepEqual(log.lines, [
    "warning: a",
    "warning: b",
    "warning: a (and 2 more since the last such line)",
  ]);
});

Deno.test("a lasting fault is logged at its start, each minute, and at its end", () => {
  const [log, clock] = [memoryLog(), manualClock()];
  const faults = new FaultLog(log, clock);
  faults.recovered("fine");
  for (let second = 0; second < 90; second++) {
    faults.failed("broken");
    clock.advance(1000);
  }
  faults.recovered("fine");
  faults.recovered("fine");
  assert.deepEqual(log.lines, ["error: broken", "error: broken", "fine"]);
});
