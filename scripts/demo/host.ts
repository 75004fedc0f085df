// One of the demo's backend hosts, on a loopback address: a web server, its health, and an agent.
import { UserError } from "../../lib/errors.ts";
import { type Background, type Processes, unusedPort } from "../support/processes.ts";
import type { Balancer } from "./balancer.ts";

const DENO = Deno.execPath();
const WEB_SERVER = `${import.meta.dirname}/web.ts`;

/** Use with `await using`. */
export class Host {
  readonly name: string;
  readonly address: string;
  readonly #zone: string;
  readonly #balancer: Balancer;
  readonly #processes: Processes;
  // Stands in for systemd: a request restarts the web server with the next release.
  readonly #manager: Deno.HttpServer<Deno.NetAddr>;
  #release = 0;
  #healthUrl = "";
  #web: Background | undefined;
  agent: Background | undefined;
  hapgent: Background | undefined;

  constructor(balancer: Balancer, number: number) {
    this.name = `web-${number}`;
    this.address = `127.0.1.${number}`;
    this.#zone = number % 2 === 1 ? "a" : "b";
    this.#balancer = balancer;
    this.#processes = balancer.processes;
    this.#manager = Deno.serve(
      { hostname: "127.0.0.1", port: 0, onListen: (): void => {} },
      (): Promise<Response> =>
        this.#restartWeb().then(() => new Response(), () => new Response(null, { status: 500 })),
    );
  }

  /** Starts everything, with one of the two programs as the source of its health. */
  async boot(health: "litmus" | "hapgent"): Promise<void> {
    await this.#restartWeb();
    this.#healthUrl = health === "litmus" ? this.#startLitmus() : this.#startHapgent();
    this.startAgent();
  }

  #path(ending: string): string {
    return `${this.#processes.folder}/${this.name}${ending}`;
  }

  // Uses SIGKILL, so that any request that the drain left in flight fails visibly.
  async #restartWeb(): Promise<void> {
    this.#web?.signal("SIGKILL");
    await this.#web?.ended;
    const args = [this.address, `${this.#balancer.ports.web}`, `${this.name} v${++this.#release}`];
    const web = this.#processes.start([DENO, "run", "--no-config", "-N", WEB_SERVER, ...args]);
    this.#web = web;
    await this.#processes.until(
      `${this.name}'s server`,
      () => web.log.includes("listening"),
      60_000,
    );
  }

  #startLitmus(): string {
    const port = unusedPort();
    const config = this.#processes.write(
      `${this.name}.conf`,
      `port ${port}
data_directory "${this.#path("")}"
service "web" do |s|
  s.depends Dependency::HTTP, "http://${this.address}:${this.#balancer.ports.web}/"
  s.measure_health Metric::ConstantMetric, :weight => 100
end
`,
    );
    Deno.mkdirSync(this.#path(""));
    this.#processes.start([`${this.#balancer.bin}/litmus`, "--config", config, "-b", "127.0.0.1"]);
    return `http://127.0.0.1:${port}/web/status`;
  }

  #startHapgent(): string {
    const port = String(unusedPort());
    const file = this.#processes.write(`${this.name}.json`, '{"status": "UP"}');
    this.hapgent = this.#processes.start([`${this.#balancer.bin}/hapgent`], {
      env: { HAPGENT_IP: this.address, HAPGENT_PORT: port, HAPGENT_STATE_FILE: file },
    });
    return `agent://${this.address}:${port}`;
  }

  startAgent(): void {
    const { bin, keyFile, ports } = this.#balancer;
    const config = JSON.stringify({
      socket: this.#path(".sock"),
      name: this.name,
      address: this.address,
      dst: [`127.0.0.1:${ports.announce}`],
      labels: { zone: this.#zone },
      interval: "500ms",
      health_interval: "250ms",
      // The balancer stops when the hosts do, and would never confirm a drain.
      drain_for: "1ms",
      services: { web: { psk_file: keyFile, port: ports.web, health: this.#healthUrl } },
    });
    const file = this.#processes.write(`${this.name}.yaml`, config);
    this.agent = this.#processes.start([`${bin}/rgap`, "agent", "-c", file]);
  }

  /** The command line for an `rgap` command on this host. */
  rgap(command: string, ...words: string[]): string[] {
    return [`${this.#balancer.bin}/rgap`, command, "--socket", this.#path(".sock"), ...words];
  }

  /** The command line for a `litmusctl` command on this host. */
  litmusctl(...words: string[]): string[] {
    return [`${this.#balancer.bin}/litmusctl`, ...words, "-c", this.#path(".conf")];
  }

  /** The command line that deploys the next release. */
  deploy(): string[] {
    const restart =
      `Deno.exit((await fetch("http://127.0.0.1:${this.#manager.addr.port}")).ok ? 0 : 1)`;
    return this.rgap("deploy", "web", "--", DENO, "eval", "--no-config", restart);
  }

  /** Runs a command line to its end, and throws if it fails. */
  async run(argv: string[], onLine?: (line: string) => void): Promise<void> {
    const command = this.#processes.start(argv, { onLine });
    let status: Deno.CommandStatus | undefined;
    command.ended.then((ended): void => void (status = ended));
    await this.#processes.until(`${argv[1]} on ${this.name}`, () => status !== undefined, 180_000);
    if (!status?.success) throw new UserError(`${argv[1]} failed on ${this.name}: ${command.log}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#manager.shutdown();
  }
}
