import assert from "node:assert/strict";
import { inLots, runtimeApi, splitReplies } from "../../lib/haproxy/runtime_api.ts";
import { parseServers, readServers } from "../../lib/haproxy/servers.ts";
import { systemClock } from "../../lib/os/clock.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { testNeeding } from "../support/needs.ts";
import { forAll } from "../support/random.ts";
import { freePort } from "../support/scratch.ts";

testNeeding(["haproxy"], "each command gets its own reply, and servers are read", async () => {
  await using haproxy = await startHaproxy(`listen web
  bind 127.0.0.1:${freePort()}
  server a 127.0.0.1:1 id 7 weight 3 maxconn 9
  server b 127.0.0.1:1 id 8`);
  const api = runtimeApi({ path: haproxy.socket }, systemClock);
  const commands = ["set server web/a state drain", "del server web/c", "disable server web/b"];
  assert.deepEqual(await api.run(commands), ["", "No such server.", ""]);
  assert.deepEqual(await readServers(api, "web"), [
    { name: "a", id: 7, weight: 3, inMaintenance: false, inDrain: true, sessions: 0, maxconn: 9 },
    { name: "b", id: 8, weight: 1, inMaintenance: true, inDrain: false, sessions: 0, maxconn: 0 },
  ]);
  await assert.rejects(readServers(api, "none"), /HAProxy said "Can't find backend."/);
  await assert.rejects(api.run(["show info; del server web/b"]), /is not one command/);
});

Deno.test("replies split as they were sent, and a session cut short is never taken for whole", () =>
  forAll(500, (random) => {
    const replies = random.array(1, 6, () => random.text(["a", " ", ">", "\nb"], 0, 5).trim());
    const transcript = replies.map((reply) => `${reply}${random.pick(["", "\n"])}\n> `).join("");
    assert.deepEqual(splitReplies(transcript, replies.length), replies);
    const cut = transcript.slice(0, random.int(0, transcript.length - 1));
    assert.throws(() => splitReplies(cut, replies.length), /closed|no HAProxy/);
  }));

Deno.test("a count that is blank or no plain number is refused", () => {
  const state = "# srv_name srv_id srv_uweight srv_admin_state\na 1 1 0";
  const withSessions = (scur) => parseServers(state, `# svname,scur,qcur,slim\na,${scur},0,`);
  assert.equal(withSessions("3")[0].sessions, 3);
  for (const scur of ["", "-1", "1e3", "0x10"]) assert.throws(() => withSessions(scur), /HAProxy/);
});

Deno.test("columns are found by name, and damaged tables give an error or whole numbers", () =>
  forAll(1000, (random) => {
    const table = (separator, row) => {
      const names = random.shuffle([...Object.keys(row), "new"]);
      return `# ${names.join(separator)}\n${names.map((name) => row[name] ?? "-").join(separator)}`;
    };
    const [id, weight, admin, scur] = random.bytes(4);
    const state = table(" ", {
      srv_name: "a",
      srv_id: id,
      srv_uweight: weight,
      srv_admin_state: admin,
    });
    const stat = table(",", { svname: "a", scur, qcur: 1, slim: "" });
    const flags = { inMaintenance: admin % 2 === 1, inDrain: admin % 16 >= 8 };
    assert.deepEqual(parseServers(`1\n${state}`, stat), [
      { name: "a", id, weight, ...flags, sessions: scur + 1, maxconn: 0 },
    ]);

    const damage = (text) =>
      [...text].toSpliced(random.int(0, text.length), random.int(0, 2), random.text(" ,\nx", 0, 1))
        .join("");
    try {
      for (const server of parseServers(damage(state), damage(stat))) {
        assert.ok([server.id, server.weight, server.sessions].every(Number.isInteger));
      }
    } catch (error) {
      assert.match(error.message, /^HAProxy/);
    }
  }));

Deno.test("lots keep every step whole and in order, and stay under 8 KiB", () =>
  forAll(200, (random) => {
    const steps = random.array(0, 60, () => ({
      commands: random.array(1, 6, () => "x".repeat(random.int(1, 1000))),
    }));
    const lots = inLots(steps);
    assert.deepEqual(lots.flat(), steps);
    for (const lot of lots) {
      assert.ok(lot.flatMap(({ commands }) => commands).join("\n").length < 8192);
    }
  }));
