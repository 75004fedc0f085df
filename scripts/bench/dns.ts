import { type Processes, unusedPort } from "../support/processes.ts";
import { answerBytes, dnsOutput, dnsperf, TcpClient } from "./dns_client.ts";
import { fill, startListener } from "./fleet.ts";
import { type Benchmark, type Contender, demand, type Figures } from "./harness.ts";
import { cpuMs } from "./usage.ts";

const SECONDS = 4;
const TCP_CLIENTS = 8;

// Gives the DNS port, and how many records each answer must have: an empty loop only echoes.
async function serve(
  contender: Contender,
  processes: Processes,
  members: number,
): Promise<{ port: number; records: number; pid: number }> {
  const port = unusedPort();
  const records = contender.label === "empty loop" ? 0 : members;
  const listener = await startListener(contender, processes, "5m", [dnsOutput(port)]);
  await fill(listener, processes, members, async (): Promise<boolean> => {
    using client = new TcpClient(port);
    return await client.ask() === records;
  });
  return { port, records, pid: listener.process.pid };
}

export const dnsOverUdp: Benchmark = {
  name: "dns-udp",
  about: "dnsperf with its default of 100 queries in flight, 10 members",
  program: "rgap",
  async run(contender, processes): Promise<Figures> {
    const { port, records, pid } = await serve(contender, processes, 10);
    await dnsperf(processes, port, ["-l", "1"]);
    const beforeMs = cpuMs(pid);
    const { perSecond, lost, averageBytes } = await dnsperf(processes, port, ["-l", `${SECONDS}`]);
    demand(averageBytes === answerBytes(records), `answers had ${averageBytes} bytes`);
    return {
      "answers a second": perSecond,
      "CPU per answer, µs": (cpuMs(pid) - beforeMs) * 1000 / (perSecond * SECONDS),
      "queries lost": lost,
    };
  },
};

export const dnsOverTcp: Benchmark = {
  name: "dns-tcp",
  about: `${TCP_CLIENTS} connections with one query in flight each, 1,000 members`,
  program: "rgap",
  async run(contender, processes): Promise<Figures> {
    const { port, records } = await serve(contender, processes, 1000);
    const endMs = performance.now() + SECONDS * 1000;
    let answers = 0;
    await Promise.all(Array.from({ length: TCP_CLIENTS }, async (): Promise<void> => {
      using client = new TcpClient(port);
      for (; performance.now() < endMs; answers++) {
        demand(await client.ask() === records, "an answer lacked members");
      }
    }));
    return { "answers a second": answers / SECONDS };
  },
};
