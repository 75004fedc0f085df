// Start-up time, and the cost of doing nothing.
import { sleep, systemClock } from "../../lib/os/time/clock.ts";
import { type Background, type Processes, unusedPort } from "../support/processes.ts";
import { startHapgent, startLitmus } from "./checks.ts";
import { dnsOutput } from "./dns_client.ts";
import { startListener } from "./fleet.ts";
import type { Benchmark, Contender, Figures } from "./harness.ts";
import { cpuMs, residentMiB } from "./usage.ts";

const SETTLE_MS = 2000;
const IDLE_MS = 10_000;

function idle(
  program: Benchmark["program"],
  start: (contender: Contender, processes: Processes) => Promise<{ process: Background }>,
): Benchmark {
  return {
    name: `${program}-idle`,
    about: "from launch until it serves, then 10 s with no client",
    program,
    mostRounds: 3,
    async run(contender, processes): Promise<Figures> {
      const launchMs = performance.now();
      const { pid } = (await start(contender, processes)).process;
      const startUpMs = performance.now() - launchMs;
      await sleep(systemClock, SETTLE_MS);
      const beforeMs = cpuMs(pid);
      await sleep(systemClock, IDLE_MS);
      return {
        "start-up, ms": startUpMs,
        "idle CPU, % of a core": 100 * (cpuMs(pid) - beforeMs) / IDLE_MS,
        "resident memory, MiB": residentMiB(pid),
      };
    },
  };
}

export const listenerIdle: Benchmark = idle(
  "rgap",
  (contender, processes) => startListener(contender, processes, "15s", [dnsOutput(unusedPort())]),
);
export const hapgentIdle: Benchmark = idle("hapgent", startHapgent);
export const litmusIdle: Benchmark = idle("litmus", startLitmus);
