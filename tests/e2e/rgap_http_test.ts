import assert from "node:assert/strict";
import { parseYaml } from "../../lib/config/yaml.ts";
import { parseGroupId } from "../../lib/protocol/group_id.ts";
import { nthAddress, PSK } from "../support/datagrams.ts";
import { codeBlocks } from "../support/docs.ts";
import { exchange } from "../support/http.ts";
import { testNeeding } from "../support/needs.ts";
import { ROOT, run } from "../support/process.ts";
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
  const firstRelease = ["id", "ready", "members", "address", "port", "weight", "state"];
  assert.deepEqual(JSON.parse(JSON.stringify(groups, firstRelease)), [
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

  assert.deepEqual(await get("/healthz?group=1000"), [200, "ok\n"]);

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

const web = (settings) => ({ id: "web", psk: PSK, expire: "5m", ...settings });

async function ask(listener, path) {
  const response = await fetch(listener.url + path);
  return [response.status, await response.text()];
}

Deno.test("a group that a reload adds waits alone, but one from the start is awaited", async () => {
  await using listener = await startListener();
  await listener.announce("127.1.0.1");
  // Changing the output's own spec starts it again, which is no first start.
  for (const http of [{}, { allowed_hosts: [] }]) {
    await listener.reload({ groups: [web({ readiness_delay: "1h" })], http });
    assert.deepEqual(await ask(listener, "/healthz"), [200, "ok\n"]);
    assert.deepEqual(JSON.parse(await listener.text("/sd"))[0].targets, ["127.1.0.1"]);
    for (const path of ["/healthz?group=web", "/sd?group=web&group=1000"]) {
      assert.deepEqual(await ask(listener, path), [503, "not ready: group web\n"]);
    }
  }

  await using starting = await startListener({ group: { readiness_delay: "1h" } });
  await starting.reload({ groups: [web()], http: { allowed_hosts: [] } });
  assert.deepEqual(await ask(starting, "/sd"), [503, "not ready: group 1000\n"]);
  assert.deepEqual(await ask(starting, "/sd?group=web"), [200, "[]\n"]);

  // With its only group replaced, it has nothing to give yet.
  await listener.reload({ group: { id: 5, readiness_delay: "1h" } });
  assert.deepEqual(await ask(listener, "/sd"), [503, "not ready: group 5\n"]);
});

Deno.test("/members and /sd show labels, and filter by them and by group", async () => {
  await using listener = await startListener({ groups: [web()] });
  const group = parseGroupId("web").id;
  const host = (n, labels, rest) => (
    { address: `127.1.0.${n}`, port: 80, name: `web-${n}`, group, labels, ...rest }
  );
  await listener.announce(
    host(1, { zone: "a", "app.k8s-track": "canary" }),
    host(2, { zone: "a" }),
    host(3, { zone: "b" }),
    host(4, { zone: "b" }, { state: "failing" }),
    host(5, { zone: "b" }, { state: "failing" }),
    "127.2.0.1",
  );
  const last = ({ address }) => address.at(-1);
  const cases = {
    "group=web": ["123", "45"],
    [`group=${group}`]: ["123", "45"],
    "group=1000&group=web&group=web": ["1123", "45"],
    "match=zone=a": ["12", ""],
    "match=zone%3Db": ["3", "45"],
    "match=zone=a&match=app.k8s-track=canary": ["1", ""],
    "match=zone=a,app.k8s-track=canary": ["1", ""],
    "match=zone=c": ["", ""],
    "match=__proto__=a": ["", ""],
    "group=web&prefer=zone=a": ["12", "45"],
    // Under half of zone b is up.
    "group=web&prefer=zone=b": ["123", "45"],
  };
  for (const [query, expected] of Object.entries(cases)) {
    const { groups } = JSON.parse(await listener.text(`/members?${query}`));
    const lists = ["members", "others"].map((list) => groups.flatMap((each) => each[list]));
    assert.deepEqual(lists.map((list) => list.map(last).join("")), expected, query);
    const targets = JSON.parse(await listener.text(`/sd?${query}`));
    const found = targets.map(({ targets }) => targets[0].split(":")[0].at(-1));
    assert.equal(found.join(""), expected[0], query);
  }

  const { groups: [shown] } = JSON.parse(await listener.text("/members?group=web"));
  assert.deepEqual([shown.id, shown.name], [`${group}`, "web"]);
  assert.deepEqual([shown.members[1].name, shown.members[1].labels], ["web-2", { zone: "a" }]);
  assert.deepEqual(JSON.parse(await listener.text("/sd?group=web"))[0].labels, {
    __meta_rgap_group: `${group}`,
    __meta_rgap_group_name: "web",
    __meta_rgap_state: "up",
    __meta_rgap_weight: "100",
    __meta_rgap_name: "web-1",
    __meta_rgap_label_zone: "a",
    __meta_rgap_label_app_k8s_track: "canary",
  });

  const mistakes = {
    "group=wob": [404, /^no group "wob"; this listener has 1000, web\n$/],
    "group=Web!": [400, /^group: .*or a name/],
    "group=": [400, /^group: /],
    [`group=${PSK}`]: [400, /^group: (?!.*8f13)/],
    "match=zone": [400, /^match: expected key=value.* not "zone"/],
    "match=": [400, /^match: expected key=value/],
    "prefer=zone=a%0Ab": [400, /^prefer: .*"zone=a\\nb"\n$/],
    "match=zone=a&match=zone=b": [400, /^match: "zone" is given two values/],
  };
  for (const [query, [status, message]] of Object.entries(mistakes)) {
    for (const path of ["/members", "/sd"]) {
      const [got, text] = await ask(listener, `${path}?${query}`);
      assert.equal(got, status, query);
      assert.match(text, message);
    }
  }
});

Deno.test("allowed_hosts refuses other names on every route, and is off unless set", async () => {
  await using listener = await startListener();
  const status = async (host, path = "/members") => {
    const request = `GET ${path} HTTP/1.1\r\nHost: ${host}\r\nConnection: close\r\n\r\n`;
    return Number((await exchange(listener.httpPort, request)).split(" ")[1]);
  };
  assert.equal(await status("other.test"), 200);
  await listener.reload({ http: { allowed_hosts: ["lb1.test"] } });
  for (const path of ["/", "/members", "/sd", "/metrics", "/healthz", "/page.json"]) {
    assert.equal(await status("other.test", path), 403, path);
    assert.equal(await status("LB1.test:8271", path), 200, path);
  }
  assert.equal(await status("lb1.test.other.test"), 403);
  assert.equal(await status("127.0.0.1:8271"), 200);
  assert.match(
    await listener.reload({ http: { allowed_hosts: ["lb1.test:8271"] } }),
    /allowed_hosts\[0\].*no scheme, port or wildcard/,
  );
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

testNeeding(["promtool", "ss"], "the manual's examples load, and it has every metric", async () => {
  const [{ spec }] = parseYaml(codeBlocks("docs/reference/http.md", "yaml")[0]);
  await using listener = await startListener({
    http: { ...spec, bind_address: `127.0.0.1:${freePort()}` },
  });
  const config = listener.folder.write(
    "prometheus.yml",
    codeBlocks("docs/reference/http.md", "yml")[0],
  );
  assert.equal((await run(["promtool", "check", "config", config])).code, 0);

  const { stdout } = await run(["grep", "-rhoE", '"rgap_[a-z_]+"', "lib", "plugins"], {
    cwd: ROOT,
  });
  const inSource = new Set(stdout.match(/rgap_\w+/g));
  const manual = Deno.readTextFileSync(`${ROOT}/docs/reference/http.md`);
  assert.deepEqual(new Set(manual.match(/(?<=^\| `)rgap_\w+/gm)), inSource);
});
