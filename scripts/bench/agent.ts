// A host's agent: its memory, and how soon a deploy's command starts.
import { sleep, systemClock } from "../../lib/os/time/clock.ts";
import type { Background, Processes } from "../support/processes.ts";
import { PSK, startListener } from "./fleet.ts";
import { startHaproxy } from "./haproxy.ts";
import { type Benchmark, type Contender, demand, type Figures, median } from "./harness.ts";
import { cpuMs, residentMiB } from "./usage.ts";

const TRIALS = 10;
const SERVICES = 5;
const WATCH_SECONDS = 60;

function serveHealth(): { url: string } & AsyncDisposable {
  const options = { hostname: "127.0.0.1", port: 0, onListen(): void {} };
  const server = Deno.serve(options, (): Response => new Response(""));
  return {
    url: `http://127.0.0.1:${server.addr.port}/`,
    [Symbol.asyncDispose]: (): Promise<void> => server.shutdown(),
  };
}

// Each service is in group 1000, on a port of its own.
function startAgent(
  { argv }: Contender,
  processes: Processes,
  name: string,
  services: number,
  settings: object,
): Background {
  const ports = Array.from({ length: services }, (_, n) => [`s${n}`, { port: 8080 + n }]);
  const top = { socket: `${name}.sock`, group: 1000, psk: PSK, leave_on_exit: false, ...settings };
  const config = JSON.stringify({ ...top, services: Object.fromEntries(ports) });
  return processes.start([...argv, "agent", "-c", processes.write(`${name}.yaml`, config)]);
}

export const deployStart: Benchmark = {
  name: "deploy",
  about:
    `\`rgap deploy\` with HAProxy, a free turn and no request in flight, ${TRIALS} trials a run`,
  program: "rgap",
  isOursAlone: true,
  async run(contender, processes): Promise<Figures> {
    const socket = startHaproxy(processes);
    const spec = { socket, mappings: [{ group: 1000, backend: "web" }] };
    const { port } = await startListener(contender, processes, "6s", [{ kind: "haproxy", spec }]);
    await using health = serveHealth();
    for (const [name, address] of [["one", "127.0.0.11"], ["two", "127.0.0.12"]]) {
      const settings = { address, dst: `127.0.0.1:${port}`, health: health.url };
      startAgent(contender, processes, name, 1, settings);
    }

    const deploy = async (): Promise<{ startMs: number; wholeMs: number } | undefined> => {
      const words = [
        "deploy",
        "--socket=one.sock",
        "--timeout=20s",
        "--",
        "sh",
        "-c",
        "echo ran >&2",
      ];
      const launchMs = performance.now();
      let startMs = NaN;
      const onLine = (line: string): void => {
        if (line === "ran") startMs = performance.now() - launchMs;
      };
      const { success } = await processes.start([...contender.argv, ...words], { onLine }).ended;
      return success ? { startMs, wholeMs: performance.now() - launchMs } : undefined;
    };
    // The first deploy is not timed, since it has to wait for the listener's start-up period.
    await processes.until("the first deploy", async () => await deploy() !== undefined, 60_000);
    const trials: { startMs: number; wholeMs: number }[] = [];
    while (trials.length < TRIALS) {
      await sleep(systemClock, 1200);
      const trial = await deploy();
      demand(trial && trial.startMs > 0, "a deploy failed");
      trials.push(trial);
    }
    const startsMs = trials.map(({ startMs }): number => startMs);
    return {
      "launch to the command, median ms": median(startsMs),
      "launch to the command, worst ms": Math.max(...startsMs),
      "launch to its end, median ms": median(trials.map(({ wholeMs }) => wholeMs)),
    };
  },
};

export const agentMemory: Benchmark = {
  name: "agent-memory",
  about: `${SERVICES} services with HTTP checks and two listeners, for ${WATCH_SECONDS} s`,
  program: "rgap",
  isOursAlone: true,
  mostRounds: 3,
  async run(contender, processes): Promise<Figures> {
    const start = () => startListener(contender, processes, "6s", [{ kind: "eventlog" }]);
    const listeners = [await start(), await start()];
    await using health = serveHealth();
    const dst = listeners.map(({ port }): string => `localhost:${port}`);
    const settings = { address: "@lo", dst, health: health.url };
    const { pid } = startAgent(contender, processes, "host", SERVICES, settings);
    await processes.until(
      "the services",
      () => listeners.every(({ events }) => events.joins === SERVICES),
    );
    await sleep(systemClock, 2000);
    const beforeMs = cpuMs(pid);
    const samples: number[] = [];
    while (samples.length < WATCH_SECONDS) {
      await sleep(systemClock, 1000);
      samples.push(residentMiB(pid));
    }
    demand(listeners.every(({ events }): boolean => events.leaves === 0), "a service left");
    return {
      "resident memory, most MiB": Math.max(...samples),
      "peak while starting, MiB": residentMiB(pid, "VmHWM"),
      "CPU, % of a core": (cpuMs(pid) - beforeMs) / (10 * WATCH_SECONDS),
    };
  },
};
