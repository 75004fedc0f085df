// The filters that the Ansible roles run on the controller. ansible_slow.ts applies the roles.
import assert from "node:assert/strict";
import { OTHER_PSK, PSK } from "../support/datagrams.ts";
import { testNeeding } from "../support/needs.ts";
import { bin, output, ROOT, run } from "../support/process.ts";
import { scratchFolder } from "../support/scratch.ts";

async function filter(role, name, ...args) {
  const script = `import json, sys, ${role}
print(json.dumps(${role}.FilterModule().filters()["${name}"](*json.load(sys.stdin))))`;
  const cwd = `${ROOT}/deploy/ansible/roles/${role}/filter_plugins`;
  const input = JSON.stringify(args);
  const { code, stdout, stderr } = await run(["python3", "-B", "-c", script], { cwd, input });
  if (code !== 0) throw new Error(stderr);
  return JSON.parse(stdout);
}

testNeeding(["python3"], "the agent's role derives the key that rgap hostkey prints", async () => {
  using folder = scratchFolder();
  const file = folder.write("master", `${PSK}\n${OTHER_PSK}\n`);
  for (
    const [group, address] of [
      ["web", "192.0.2.7"],
      [1000, "2001:db8::7"],
      ["18446744073709551615", "::ffff:192.0.2.7"],
      ["0x10", " 192.0.2.8"],
    ]
  ) {
    const argv = [bin("rgap"), "hostkey", "--master-key-file", file, "-g", group, "-a", address];
    const psk = (await output(argv)).trim();
    const services = { a: { master_key: [PSK, OTHER_PSK], group }, b: { psk: OTHER_PSK } };
    assert.deepEqual(await filter("rgap_agent", "rgap_with_host_keys", services, address), {
      a: { group, psk },
      b: { psk: OTHER_PSK },
    });
  }
  for (
    const [args, message] of [
      [[PSK, "web", "@eth0"], /one IP address/],
      [[PSK, "Web", "::1"], /a group must be/],
      [[`${PSK}0`, "web", "::1"], /64 hex digits/],
    ]
  ) {
    await assert.rejects(
      filter("rgap_agent", "rgap_host_key", ...args),
      (error) => message.test(error.message) && !error.message.includes(PSK),
    );
  }
});

testNeeding(["python3"], "the listener's role adds its defaults, and overrides none", async () => {
  const config = (fill) => ({
    ...fill && { state_file: "state" },
    groups: [{ id: 1, ...fill && { min_up: "50%" } }, { id: 2, min_up: "10%" }],
    outputs: [{ kind: "command", spec: { ...fill && { retry_every: "5s" } } }, { kind: "log" }],
  });
  const filled = (...values) =>
    filter("rgap_listener", "rgap_listener_defaults", config(false), ...values);
  assert.deepEqual(await filled("state", "50%", "5s"), config(true));
  assert.deepEqual(await filled("", "", ""), config(false));
});
