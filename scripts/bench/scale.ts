// 100,000 members, from all joining at once to all expiring at once.
import { unusedPort } from "../support/processes.ts";
import { dnsOutput, dnsperf } from "./dns_client.ts";
import { send, startListener } from "./fleet.ts";
import { type Benchmark, demand, type Figures } from "./harness.ts";
import { cpuMs, residentMiB, udpDrops } from "./usage.ts";

const MEMBERS = 100_000;
const PER_SECOND = 20_000;
const EXPIRE = "15s";
const COUNT = 60 * PER_SECOND;

export const SCALE: readonly Benchmark[] = [false, true].map((hasStateFile): Benchmark => ({
  name: hasStateFile ? "scale-state" : "scale",
  about: "100,000 members every 5 s for a minute, with dns, hostsfile and http" +
    (hasStateFile ? ", and a state file" : ""),
  program: "rgap",
  isOursAlone: true,
  mostRounds: 3,
  async run(contender, processes): Promise<Figures> {
    const [dnsPort, httpPort] = [unusedPort(), unusedPort()];
    const hosts = `${processes.folder}/hosts`;
    const { port, process: { pid } } = await startListener(contender, processes, EXPIRE, [
      dnsOutput(dnsPort, { max_answers: 20 }),
      {
        kind: "hostsfile",
        spec: { filename: hosts, interval: "5s", mappings: [{ group: 1000, hostname: "web" }] },
      },
      { kind: "http", spec: { bind_address: `127.0.0.1:${httpPort}` } },
    ], { hasStateFile });
    const get = (path: string): Promise<Response> => fetch(`http://127.0.0.1:${httpPort}${path}`);
    const metric = async (name: string): Promise<number> =>
      Number((await (await get("/metrics")).text()).split(`\n${name} `)[1].split("\n", 1)[0]);
    const members = (): Promise<number> => metric('rgap_members{group="1000",state="up"}');
    // The slowest answer to 200 queries a second while the work goes on.
    const slowestDnsMs = async (work: () => Promise<unknown>): Promise<number> => {
      const over = new AbortController();
      const probing = dnsperf(processes, dnsPort, ["-Q", "200", "-l", "120"], over.signal);
      await work().finally((): void => over.abort());
      const { lost, slowestMs } = await probing;
      demand(lost === 0, `${lost} DNS queries were lost`);
      return slowestMs;
    };

    const joinStartMs = performance.now();
    // The first round is sent at full speed and overflows the socket. Slower rounds add the rest.
    let perSecond = Infinity;
    const joiningMs = await slowestDnsMs(() =>
      processes.until("all to join", async (): Promise<boolean> => {
        await send(port, { members: MEMBERS, perSecond });
        perSecond = PER_SECOND;
        return await members() === MEMBERS;
      }, 90_000)
    );
    const joinMs = performance.now() - joinStartMs;

    const leaves = (): Promise<number> =>
      metric('rgap_leaves_total{group="1000",reason="expired"}');
    const joiningLeaves = await leaves();
    const before = { cpuMs: cpuMs(pid), drops: udpDrops(port)! };
    await send(port, { members: MEMBERS, count: COUNT, perSecond: PER_SECOND });
    const usedMs = cpuMs(pid) - before.cpuMs;
    const drops = udpDrops(port)! - before.drops;
    const steadyMiB = residentMiB(pid, "VmHWM");

    let list = "";
    const listingMs = await slowestDnsMs(() =>
      Promise.all([
        // One timestamp for all, so that they expire in the same instant.
        send(port, { members: MEMBERS, perSecond: PER_SECOND, timeMs: Date.now() }),
        get("/members").then(async (response): Promise<string> => list = await response.text()),
      ])
    );
    const falseLeaves = await leaves() - joiningLeaves;
    demand(JSON.parse(list).groups[0].members.length >= MEMBERS - falseLeaves, "/members is short");
    demand(
      Deno.readTextFileSync(hosts).split("\n").length > MEMBERS - falseLeaves,
      "hosts is short",
    );
    const expiringMs = await slowestDnsMs(() =>
      processes.until(
        "all to expire",
        async () => await members() === 0 && Deno.statSync(hosts).size === 0,
        30_000,
      )
    );
    return {
      "false leaves": falseLeaves,
      "CPU per datagram, µs": usedMs * 1000 / (COUNT - drops),
      "dropped by the kernel, %": 100 * drops / COUNT,
      "peak memory before /members, MiB": steadyMiB,
      "peak resident memory, MiB": residentMiB(pid, "VmHWM"),
      "until all have joined, s": joinMs / 1000,
      "false leaves while they join": joiningLeaves,
      "slowest DNS while they join, ms": joiningMs,
      "slowest DNS during /members, ms": listingMs,
      "slowest DNS while they expire, ms": expiringMs,
    };
  },
}));
