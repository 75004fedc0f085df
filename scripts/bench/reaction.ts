// How soon HAProxy reflects a host's join or leave.
import { readServers } from "../../lib/haproxy/servers.ts";
import { sleep, systemClock } from "../../lib/os/time/clock.ts";
import { PSK, send, startListener } from "./fleet.ts";
import { startHaproxy } from "./haproxy.ts";
import { type Benchmark, demand, type Figures, median } from "./harness.ts";

const TRIALS = 10;

export const reaction: Benchmark = {
  name: "reaction",
  about: `until HAProxy's admin socket shows the change, ${TRIALS} trials a run`,
  program: "rgap",
  isOursAlone: true,
  async run(contender, processes): Promise<Figures> {
    const socket = startHaproxy(processes);
    const eligible = async (): Promise<number> =>
      (await readServers({ path: socket }, systemClock, "web")).filter((one) =>
        one.weight > 0 && !one.inMaintenance
      ).length;
    await processes.until("HAProxy", async (): Promise<boolean> => await eligible() === 0);
    const spec = { socket, mappings: [{ group: 1000, backend: "web", port: 80 }] };
    const { port } = await startListener(contender, processes, "5m", [{ kind: "haproxy", spec }]);

    const time = async (act: () => unknown, servers: number): Promise<number> => {
      await sleep(systemClock, 100);
      const startMs = performance.now();
      await act();
      while (await eligible() !== servers) {
        demand(performance.now() - startMs < 10_000, "HAProxy never followed");
      }
      return performance.now() - startMs;
    };
    const joinsMs: number[] = [];
    const leavesMs: number[] = [];
    for (let n = 1; n <= TRIALS; n++) {
      joinsMs.push(await time(() => send(port, { members: n, perSecond: Infinity }), n));
      const flags = ["-g1000", "-a127.0.0.9", "-i5s", "--leave-on-exit", `-d127.0.0.1:${port}`];
      const agent = processes.start([...contender.argv, "agent", ...flags], {
        env: { RGAP_PSK: PSK },
      });
      await processes.until("the agent", async (): Promise<boolean> => await eligible() === n + 1);
      leavesMs.push(await time((): void => agent.signal("SIGTERM"), n));
      await agent.ended;
    }
    return {
      "announcement to eligible, median ms": median(joinsMs),
      "announcement to eligible, worst ms": Math.max(...joinsMs),
      "SIGTERM to weight 0, median ms": median(leavesMs),
      "SIGTERM to weight 0, worst ms": Math.max(...leavesMs),
    };
  },
};
