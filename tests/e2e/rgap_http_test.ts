import assert from "node:assert/strict";
import { nthAddress, PSK } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { run } from "../support/process.ts";
import { dig, startListener } from "../support/rgap.ts";
import { freePort } from "../support/scratch.ts";

const BIG_ID = "18446744073709551615";
const second = (readiness_delay) => ({
  groups: [{ id: BIG_ID, psk: PSK, expire: "1m", readiness_delay }],
});

Deno.test("/members, /sd and /healthz follow the groups and their readiness", async () => {
  await using listener = await startListener(second("1h"));
  const get = async (path, init) => {
    const response = await fetch(listener.url + path, init);
    return [response.status, await response.text()];
  };
  await listener.announce({ address: "127.1.2.3", port: 8080 }, {
    address: "::1",
    group: BIG_ID,
    weight: 0,
  });
  const { groups } = JSON.parse(await listener.text("/members"));
  const lifeMs = Date.parse(groups[0].members[0].expires_at) - Date.now();
  assert.ok(lifeMs > 240e3 && lifeMs <= 300.1e3);
  for (const { members } of groups) {
    assert.match(members[0].expires_at, /^\d{4}-\d\d-\d\dT[\d:.]+Z$/), delete members[0].expires_at;
  }
  assert.deepEqual(groups, [
    {
      id: "1000",
      ready: true,
      members: [{ address: "127.1.2.3", port: 8080, weight: 100, state: "up" }],
    },
    {
      id: BIG_ID,
      ready: false,
      members: [{ address: "::1", port: 0, weight: 0, state: "draining" }],
    },
  ]);
  for (const path of ["/healthz", "/sd"]) {
    assert.deepEqual(await get(path), [503, `not ready: group ${BIG_ID}\n`]);
  }

  await listener.reload(second("1ms"));
  assert.deepEqual(await get("/healthz"), [200, "ok\n"]);
  const labels = (group, state, weight) => ({
    __meta_rgap_group: group,
    __meta_rgap_state: state,
    __meta_rgap_weight: weight,
  });
  assert.deepEqual(JSON.parse(await listener.text("/sd")), [
    { targets: ["127.1.2.3:8080"], labels: labels("1000", "up", "100") },
    { targets: ["[::1]"], labels: labels(BIG_ID, "draining", "0") },
  ]);
  assert.equal((await get("/members", { method: "POST" }))[0], 405);
  assert.equal((await get("/nosuch"))[0], 404);
});

Deno.test("a list of several slices is whole and in order", async () => {
  await using listener = await startListener();
  const addresses = Array.from({ length: 4500 }, (_, n) => nthAddress(n));
  await listener.announce(...addresses.toReversed());
  assert.deepEqual(await listener.addresses(), addresses);
  assert.equal(JSON.parse(await listener.text("/sd")).length, 4500);
});

testNeeding(
  ["promtool", "dig", "ss"],
  "promtool accepts /metrics, which counts what happened",
  async () => {
    const dnsPort = freePort();
    await using listener = await startListener({
      http: { kernel_drops: true },
      outputs: [{ kind: "dns", spec: { bind_address: `127.0.0.1:${dnsPort}` } }],
    });
    await listener.announce("127.0.0.1", "127.0.0.2", { address: "127.0.0.3", state: "draining" });
    await listener.announce({ address: "127.0.0.2", state: "left" });
    await dig(dnsPort, "nosuch");
    const expected = {
      'rgap_members{group="1000",state="up"}': 1,
      'rgap_members{group="1000",state="draining"}': 1,
      'rgap_joins_total{group="1000"}': 3,
      'rgap_leaves_total{group="1000",reason="left"}': 1,
      'rgap_leaves_total{group="1000",reason="expired"}': 0,
      'rgap_dns_responses_total{rcode="SERVFAIL"}': 1,
      'rgap_dropped_datagrams_total{reason="kernel"}': 0,
    };
    for (const [sample, value] of Object.entries(expected)) {
      assert.equal(
        await listener.metric(sample),
        value,
        sample,
      );
    }
    const { code, stdout, stderr } = await run(["promtool", "check", "metrics"], {
      input: await listener.text("/metrics"),
    });
    assert.deepEqual([code, stdout + stderr], [0, ""]);
  },
);
