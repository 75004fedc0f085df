import assert from "node:assert/strict";
import { formatAgentReply, parseAgentReply } from "../../lib/haproxy/agent_reply.ts";
import { scaleWeight } from "../../lib/membership/weight.ts";
import { forAll } from "../support/random.ts";

Deno.test("replies are written in both programs' styles, and zero is a value", () => {
  assert.equal(formatAgentReply({ states: ["UP"] }), "UP\n");
  assert.equal(formatAgentReply({ states: ["UP"], percent: 0, maxconn: 0 }), "UP 0% maxconn:0\n");
  assert.equal(
    formatAgentReply({ states: ["ready", "up"], percent: 7 }, "\t", "\r\n"),
    "ready\tup\t7%\r\n",
  );
  assert.equal(formatAgentReply({ states: ["fail"], reason: "a\r\nup" }), "fail #a up\n");
});

Deno.test("a number of any length stays a whole number, and scales no weight to NaN", () => {
  const [digits, most] = ["9".repeat(400), Number.MAX_SAFE_INTEGER];
  assert.deepEqual(parseAgentReply(`${digits}% maxconn:${digits}`), {
    percent: most,
    maxconn: most,
  });
  assert.equal(scaleWeight(0, Number(digits), 255), 0);
});

Deno.test("the last word of each kind wins, and a reason starts only at a word's start", () => {
  assert.deepEqual(parseAgentReply("Down,5%\tDRAIN what up 9% maxconn:3 #maint 1%"), {
    health: "up",
    admin: "drain",
    percent: 9,
    maxconn: 3,
  });
  assert.deepEqual(parseAgentReply("failed#NOT_FOUND"), {});
});

Deno.test("a written reply reads back the same, whatever its reason", () =>
  forAll(300, (random) => {
    const maybe = (value) => random.chance() ? value : undefined;
    const said = {
      health: maybe(random.pick(["up", "down", "fail", "stopped"])),
      admin: maybe(random.pick(["ready", "drain", "maint"])),
      percent: maybe(random.int(0, 255)),
      maxconn: maybe(random.int(0, 65535)),
    };
    const states = random.shuffle([said.health, said.admin].filter(Boolean));
    const reason = maybe(random.text(["up", " ", "\n", "\r", "5%", "#", ","], 0, 6));
    const line = formatAgentReply({ ...said, states, reason }, random.pick([" ", "\t"]));
    assert.match(line, /^[^\r\n]*\n$/);
    assert.deepEqual(parseAgentReply(line.trimEnd()), JSON.parse(JSON.stringify(said)));
  }));

Deno.test("weight:N is read as HAProxy 3.2 reads it, and the last weight of either form wins", () => {
  assert.deepEqual(parseAgentReply("up WEIGHT:7"), { health: "up", weight: 7 });
  assert.deepEqual(parseAgentReply("50% weight:0"), { weight: 0 });
  assert.deepEqual(parseAgentReply("weight:256 50%"), { percent: 50 });
  assert.deepEqual(parseAgentReply("weight:30%"), { percent: 30 });
  assert.deepEqual(parseAgentReply("weight:257 weight:-1 weight: weight:1x"), {});
});
