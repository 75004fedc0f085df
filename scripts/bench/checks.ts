// Benchmarks of hapgent and litmus.
import { type Background, type Processes, unusedPort } from "../support/processes.ts";
import { checkAgent } from "./agent_client.ts";
import { type Benchmark, type Contender, demand, type Figures } from "./harness.ts";
import { cpuMs, residentMiB } from "./usage.ts";

const SECONDS = 4;
const hostname = "127.0.0.1";

/** A program that has given its first right answer. */
export interface Serving {
  readonly process: Background;
  readonly port: number;
}

// Runs agent checks one after another while `goesOn` is true, and gives their number.
function checkWhile(port: number, goesOn: (done: number) => boolean): number {
  let done = 0;
  for (; goesOn(done); done++) demand(checkAgent(port) === "UP\n", "a reply was not UP");
  return done;
}

export async function startHapgent({ argv }: Contender, processes: Processes): Promise<Serving> {
  const port = unusedPort();
  const file = processes.write("state.json", '{"status":"UP"}');
  const env = { HAPGENT_IP: hostname, HAPGENT_PORT: `${port}`, HAPGENT_STATE_FILE: file };
  const process = processes.start([...argv], { env });
  await processes.until("hapgent", (): boolean => checkAgent(port) === "UP\n");
  return { process, port };
}

export async function startLitmus({ argv }: Contender, processes: Processes): Promise<Serving> {
  const port = unusedPort();
  const config = `data_directory "${processes.folder}"
cache_location "${processes.folder}"
service "web" do |s|
  s.measure_health Metric::ConstantMetric, :weight => 100
end
`;
  const env = { LITMUS_CONFIG: processes.write("litmus.conf", config) };
  const process = processes.start([...argv, "-b", hostname, "-p", `${port}`], {
    env,
    isQuiet: true,
  });
  await processes.until("litmus", async (): Promise<boolean> => {
    const response = await fetch(`http://${hostname}:${port}/web/status`);
    return (await response.text()).startsWith("Health: 100\n");
  });
  return { process, port };
}

export const agentChecks: Benchmark = {
  name: "agent-checks",
  about: "one client that connects, reads the line and resets, as HAProxy does",
  program: "hapgent",
  async run(contender, processes): Promise<Figures> {
    const { port, process: { pid } } = await startHapgent(contender, processes);
    checkWhile(port, (done): boolean => done < 3000);
    const [beforeMs, endMs] = [cpuMs(pid), performance.now() + SECONDS * 1000];
    const done = checkWhile(port, (): boolean => performance.now() < endMs);
    return {
      "checks a second": done / SECONDS,
      "CPU per check, µs": (cpuMs(pid) - beforeMs) * 1000 / done,
      "resident memory, MiB": residentMiB(pid),
    };
  },
};

export const hapgentMemory: Benchmark = {
  name: "hapgent-memory",
  about: "the same client, for 200,000 checks",
  program: "hapgent",
  isOursAlone: true,
  mostRounds: 3,
  async run(contender, processes): Promise<Figures> {
    const { port, process: { pid } } = await startHapgent(contender, processes);
    const after = (more: number): number => {
      checkWhile(port, (done): boolean => done < more);
      return residentMiB(pid);
    };
    return {
      "after 20,000, MiB": after(20_000),
      "after 100,000, MiB": after(80_000),
      "after 200,000, MiB": after(100_000),
    };
  },
};

// Has wrk say so if it gets anything but the right answer.
const WRK_SCRIPT = `function response(status, headers, body)
  if status ~= 200 or body:sub(1, 12) ~= "Health: 100\\n" then print("WRONG") end
end
`;

export const litmusStatus: Benchmark = {
  name: "litmus",
  about: "wrk with 8 clients and a connection per request, one constant metric",
  program: "litmus",
  async run(contender, processes): Promise<Figures> {
    const { port, process: { pid } } = await startLitmus(contender, processes);
    const script = processes.write("check.lua", WRK_SCRIPT);
    const load = async (seconds: number): Promise<number> => {
      const args = ["-t1", "-c8", `-d${seconds}s`, "-HConnection: close", "-s", script];
      const wrk = new Deno.Command("wrk", {
        args: [...args, `http://${hostname}:${port}/web/status`],
      });
      const text = new TextDecoder().decode((await wrk.output()).stdout);
      demand(!text.includes("WRONG"), "a reply was not Health: 100");
      return Number(/Requests\/sec: +([\d.]+)/.exec(text)?.[1]);
    };
    await load(1);
    const beforeMs = cpuMs(pid);
    const perSecond = await load(SECONDS);
    return {
      "requests a second": perSecond,
      "CPU per request, µs": (cpuMs(pid) - beforeMs) * 1000 / (perSecond * SECONDS),
      "resident memory, MiB": residentMiB(pid),
    };
  },
};
