// How long rendering a large group holds up DNS.
import { unusedPort } from "../support/processes.ts";
import { dnsOutput, dnsperf } from "./dns_client.ts";
import { fill, send, startListener } from "./fleet.ts";
import { type Benchmark, demand, type Figures } from "./harness.ts";
import { residentMiB } from "./usage.ts";

const MEMBERS = 10_000;
const JOINS = 20;
const SOURCE = `<% for (const member of it.group(1000)) { %>
  server <%= member.endpoint %> weight=<%= member.weight %>;
<% } %>`;

export const template: Benchmark = {
  name: "template",
  about: "20 joins to 10,000 members, each rendered, under 200 DNS queries a second",
  program: "rgap",
  isOursAlone: true,
  async run(contender, processes): Promise<Figures> {
    const dnsPort = unusedPort();
    const filename = processes.write("upstreams.conf", "");
    const source = processes.write("upstreams.eta", SOURCE);
    const listener = await startListener(contender, processes, "5m", [
      dnsOutput(dnsPort, { max_answers: 20 }),
      { kind: "template", spec: { source, filename, min_interval: "0" } },
    ]);
    const listed = (): number => Deno.readTextFileSync(filename).split("\n").length - 1;
    await fill(listener, processes, MEMBERS, (): boolean => listed() === MEMBERS);

    const over = new AbortController();
    const probing = dnsperf(processes, dnsPort, ["-Q", "200", "-l", "120"], over.signal);
    try {
      for (let members = MEMBERS + 1; members <= MEMBERS + JOINS; members++) {
        await send(listener.port, { members, perSecond: 50_000 });
        await processes.until("the file", (): boolean => listed() === members);
      }
    } finally {
      over.abort();
    }
    const { lost, slowestMs } = await probing;
    demand(lost === 0, `${lost} DNS queries were lost`);
    return {
      "slowest DNS, ms": slowestMs,
      "resident memory, MiB": residentMiB(listener.process.pid),
    };
  },
};
