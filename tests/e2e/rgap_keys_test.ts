import assert from "node:assert/strict";
import { datagram, hostKey, OTHER_PSK, PSK, sendUdp } from "../support/datagrams.ts";
import { bin, output, run } from "../support/process.ts";
import { startAgent, startListener } from "../support/rgap.ts";
import { scratchFolder } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";

const [A, B] = ["127.0.3.1", "127.0.3.2"];
const MASTER = OTHER_PSK;
const rgap = (...words) => [bin("rgap"), ...words];
const own = (address, fields) => ({ address, psk: hostKey(MASTER, address), port: 80, ...fields });

Deno.test("hostkey prints a host's key from the first master, and names what is missing", async () => {
  using folder = scratchFolder();
  const file = folder.write("master", `# new\r\n${MASTER}\r\n${PSK}\r\n`);
  const hostkey = (...flags) => run(rgap("hostkey", "--master-key-file", file, ...flags));
  assert.equal((await hostkey("-g1000", "-a", A)).stdout, `${hostKey(MASTER, A)}\n`);
  assert.equal(
    (await hostkey("-g", "web", "-a", "FD00::0:1")).stdout,
    `${hostKey(MASTER, "fd00::1", 0x4b5e57f6eb2f42b9n)}\n`,
  );
  const mistakes = [
    [["-a", A], /--group is required/],
    [["-g1"], /--address is required/],
    [["-g1", "-a@eth0"], /--address.*expected an IPv4 or IPv6 address/],
    [["-g", `a${MASTER.slice(1)}`, "-a", A], /--group.*or a name/],
  ];
  for (const [flags, expected] of mistakes) {
    const { code, stdout, stderr } = await hostkey(...flags);
    assert.deepEqual([code, stdout, stderr.includes(MASTER.slice(1))], [1, "", false]);
    assert.match(stderr, expected);
  }
});

Deno.test("a host key speaks for its own address, and the master for none", async () => {
  using folder = scratchFolder();
  const group = { psk: undefined, master_key_file: folder.write("master", MASTER), max_ports: 2 };
  await using listener = await startListener({ group });
  await listener.announce(own(A), own(B), own(A, { port: 81 }));
  const { psk } = own(A);
  await sendUdp(
    listener.port,
    [
      own(B, { psk, state: "left" }),
      own("127.0.0.1", { psk }),
      own(B, { psk: MASTER, state: "left" }),
      own(A, { port: 82 }),
    ].map(datagram),
  );
  await eventually(async () => await listener.dropped("ports") === 1);
  assert.equal(await listener.dropped("signature"), 3);
  assert.deepEqual(await listener.addresses(), [A, A, B]);
});

Deno.test("a reload evicts those newly denied, though the guard is holding them", async () => {
  const group = { expire: "300ms", clock_skew: "0", min_up: "50%" };
  await using listener = await startListener({ group: { ...group, expire: "1m" } });
  await listener.announce(A, B, "::1");
  await listener.reload({ group });
  await listener.logged("guard tripped");
  await listener.reload({ group: { ...group, allow: ["127.0.3.0/24"], deny: B } });
  assert.deepEqual(await listener.addresses(), [A]);
  await listener.logged(`${B} has left group 1000, since the config now denies it`);
  await listener.reload({ group: { ...group, expire: "1m", allow: ["127.0.3.0/24"], deny: B } });
  await sendUdp(listener.port, [B, "::1", "127.0.4.1"].map((address) => datagram({ address })));
  await eventually(async () => await listener.dropped("denied") === 3);
});

Deno.test("nobody leaves on the way from a shared key to host keys, or to a new master", async () => {
  using folder = scratchFolder();
  await using stack = new AsyncDisposableStack();
  const shared = { expire: "3s", psk: undefined, psk_file: folder.write("shared", PSK) };
  const listener = stack.use(await startListener({ group: shared }));
  const agents = [A, B].map((address) => {
    const flags = ["-i100ms", "--port=80", "--psk-file", folder.write(address, PSK)];
    return stack.use(startAgent(listener.dst, address, flags, { env: {} }));
  });
  const labels = async () => (await listener.members()).map(({ key }) => key);
  await eventually(async () => (await labels()).length === 2);

  const master_key_file = folder.path("master");
  const handOut = async (group) => {
    assert.match(await listener.reload({ group }), /^reloaded/);
    const { stderr } = await run(rgap("check", "-c", listener.folder.path("rgap.yaml")));
    const [, label] = /in order: (master-\w{8})/.exec(stderr);
    for (const [i, address] of [A, B].entries()) {
      const hostkey = rgap(
        "hostkey",
        "--master-key-file",
        master_key_file,
        "-g1000",
        "-a",
        address,
      );
      folder.write(address, await output(hostkey));
      agents[i].signal("SIGHUP");
      await eventually(async () =>
        (await labels()).filter((key) => key === label).length === i + 1
      );
    }
  };
  const hostKeysOnly = { ...shared, psk_file: undefined, master_key_file };
  folder.write("master", MASTER);
  await handOut({ ...shared, master_key_file });
  const newMaster = await output(rgap("genpsk"));
  folder.write("master", newMaster + MASTER);
  await handOut(hostKeysOnly);
  folder.write("master", newMaster);
  await listener.reload({ group: hostKeysOnly });
  assert.doesNotMatch(listener.stderr, /has left|matches no key/);

  const revoked = [own(A, { state: "left" }), own(A, { state: "left", psk: PSK })];
  await sendUdp(listener.port, revoked.map(datagram));
  await eventually(async () => await listener.dropped("signature") === 2);
  assert.deepEqual(await listener.addresses(), [A, B]);
});
