// The demo's cast: a balancer and its backends, each host an address on loopback.
import { UserError } from "../../lib/errors.ts";
import { readServers } from "../../lib/haproxy/servers.ts";
import { systemClock } from "../../lib/os/clock.ts";
import { generateKeyHex } from "../../lib/protocol/key.ts";
import { type Background, type Processes, unusedPort } from "../processes.ts";
import { findTool } from "../tools.ts";

/** The name that the listener answers for. */
export const NAME = "web.example.com";
const REQUESTS = 90;

interface Member {
  readonly address: string;
  readonly weight: number;
}

export class Fleet {
  readonly #processes: Processes;
  readonly #bin: string;
  readonly #haproxy = findTool("haproxy");
  readonly #keyFile: string;
  readonly #ports = {
    announce: unusedPort(),
    dns: unusedPort(),
    page: unusedPort(),
    front: unusedPort(),
    web: unusedPort(),
  };
  readonly #backends: Deno.HttpServer[] = [];
  readonly #healthUrls = new Map<string, string>();
  readonly #agents = new Map<string, Background>();
  #hapgent: Background | undefined;
  #isOver = false;

  private constructor(processes: Processes, bin: string) {
    this.#processes = processes;
    this.#bin = bin;
    this.#keyFile = processes.write("key", generateKeyHex());
  }

  /** Starts the balancer: the listener, and HAProxy where it is installed. */
  static async start(processes: Processes, bin: string): Promise<Fleet> {
    const fleet = new Fleet(processes, bin);
    await fleet.#startHaproxy();
    await fleet.#startListener();
    return fleet;
  }

  get hasHaproxy(): boolean {
    return this.#haproxy !== undefined;
  }

  get pageUrl(): string {
    return `http://127.0.0.1:${this.#ports.page}/`;
  }

  get #adminSocket(): string {
    return `${this.#processes.folder}/admin.sock`;
  }

  async #startHaproxy(): Promise<void> {
    if (!this.#haproxy) return;
    const config = `global
  stats socket ${this.#adminSocket} level admin
  maxconn 200
listen web
  bind 127.0.0.1:${this.#ports.front}
  mode http
  balance roundrobin
  timeout connect 1s
  timeout client 10s
  timeout server 10s
`;
    this.#processes.start([
      this.#haproxy,
      "-db",
      "-f",
      this.#processes.write("haproxy.cfg", config),
    ]);
    await this.#processes.until("HAProxy", async () => (await this.#serverWeights()).length === 0);
  }

  async #startListener(): Promise<void> {
    const { announce, dns, page } = this.#ports;
    const haproxy = { socket: this.#adminSocket, mappings: [{ group: 1000, backend: "web" }] };
    const config = JSON.stringify({
      listen: [`127.0.0.1:${announce}`],
      groups: [{ id: 1000, psk_file: this.#keyFile, expire: "2s", readiness_delay: "500ms" }],
      outputs: [
        { kind: "eventlog" },
        {
          kind: "dns",
          spec: { bind_address: `127.0.0.1:${dns}`, mappings: { [NAME]: { group: 1000 } } },
        },
        { kind: "http", spec: { bind_address: `127.0.0.1:${page}` } },
        ...this.hasHaproxy ? [{ kind: "haproxy", spec: haproxy }] : [],
      ],
    });
    const onLine = (line: string): void => {
      const event = / eventlog: (.*)/.exec(line)?.[1];
      if (event && !this.#isOver) console.log(`    listener  ${event}`);
    };
    const file = this.#processes.write("rgap.yaml", config);
    this.#processes.start([`${this.#bin}/rgap`, "listener", "-c", file], { onLine });
    await this.#processes.until("the listener", async () => (await this.#members()).length === 0);
  }

  /** Starts a host whose litmus checks its web server. */
  async startLitmus(host: string): Promise<void> {
    const port = unusedPort();
    const config = this.#processes.write(
      `${host}.conf`,
      `port ${port}
data_directory "${this.#processes.folder}/${host}"
service "web" do |s|
  s.depends Dependency::HTTP, "http://${host}:${this.#ports.web}/"
  s.measure_health Metric::ConstantMetric, :weight => 100
end
`,
    );
    await Deno.mkdir(`${this.#processes.folder}/${host}`);
    this.#processes.start([`${this.#bin}/litmus`, "--config", config, "-b", "127.0.0.1"]);
    this.#startHost(host, `http://127.0.0.1:${port}/web/status`);
  }

  /** Starts a host whose hapgent says that it is up. */
  startHapgent(host: string): void {
    const port = String(unusedPort());
    const file = this.#processes.write("state.json", '{"status": "UP"}');
    this.#hapgent = this.#processes.start([`${this.#bin}/hapgent`], {
      env: { HAPGENT_IP: host, HAPGENT_PORT: port, HAPGENT_STATE_FILE: file },
    });
    this.#startHost(host, `agent://${host}:${port}`);
  }

  #startHost(hostname: string, healthUrl: string): void {
    const options = { hostname, port: this.#ports.web, onListen: (): void => {} };
    this.#backends.push(Deno.serve(options, (): Response => new Response(hostname)));
    this.#healthUrls.set(hostname, healthUrl);
    this.startAgent(hostname);
  }

  startAgent(host: string): void {
    const agent = this.#processes.start([
      ...[`${this.#bin}/rgap`, "agent", "-g", "1000", "-a", host, "--psk-file", this.#keyFile],
      ...["-d", `127.0.0.1:${this.#ports.announce}`, "-i", "400ms", "--port", `${this.#ports.web}`],
      ...["--health", this.#healthUrls.get(host)!, "--health-interval", "200ms", "--leave-on-exit"],
    ]);
    this.#agents.set(host, agent);
  }

  killAgent(host: string): void {
    this.#agents.get(host)?.signal("SIGKILL");
  }

  signalHapgent(name: Deno.Signal): void {
    this.#hapgent?.signal(name);
  }

  #litmusctl(host: string, words: string[]): string[] {
    return [`${this.#bin}/litmusctl`, ...words, "-c", `${this.#processes.folder}/${host}.conf`];
  }

  async litmusctl(host: string, ...words: string[]): Promise<void> {
    const litmusctl = this.#processes.start(this.#litmusctl(host, words));
    if (!(await litmusctl.ended).success) throw new UserError(`litmusctl failed: ${litmusctl.log}`);
  }

  async #members(): Promise<Member[]> {
    const [group] = (await (await fetch(`${this.pageUrl}members`)).json()).groups;
    if (!group.ready) throw new Error("not ready");
    return group.members;
  }

  async #serverWeights(): Promise<Member[]> {
    const servers = await readServers({ path: this.#adminSocket }, systemClock, "web");
    return servers.filter(({ inMaintenance }): boolean => !inMaintenance)
      .map(({ name, weight }): Member => ({ address: name.split("-")[1], weight }));
  }

  /** Waits until the listener, and HAProxy, have these hosts with these weights and no others. */
  async settle(weights: Record<string, number>): Promise<void> {
    const matches = (members: Member[]): boolean =>
      members.length === Object.keys(weights).length &&
      members.every(({ address, weight }): boolean => weights[address] === weight);
    await this.#processes.until(
      `the weights ${JSON.stringify(weights)}`,
      async () =>
        matches(await this.#members()) &&
        (!this.hasHaproxy || matches(await this.#serverWeights())),
    );
  }

  async resolve(): Promise<string[]> {
    const nameServer = { ipAddr: "127.0.0.1", port: this.#ports.dns };
    return (await Deno.resolveDns(`${NAME}.`, "A", { nameServer })).sort();
  }

  /** Sends requests through HAProxy, and says who answered them. */
  async traffic(): Promise<string> {
    const replies: string[] = [];
    while (replies.length < REQUESTS) {
      const response = await fetch(`http://127.0.0.1:${this.#ports.front}/`);
      if (!response.ok) throw new UserError(`a request through HAProxy gave ${response.status}`);
      replies.push(await response.text());
    }
    const shares = [...Map.groupBy(replies.sort(), String)].map(([host, own]) =>
      `${own.length} to ${host}`
    );
    return `${REQUESTS} requests: ${shares.join(", ")}`;
  }

  /** Commands for a visitor to try. */
  hints(host: string): string {
    return [
      `${this.#bin}/rgap members --watch --url ${this.pageUrl}`,
      `dig -p ${this.#ports.dns} @127.0.0.1 ${NAME}`,
      ...this.hasHaproxy ? [`curl http://127.0.0.1:${this.#ports.front}/`] : [],
      `${this.#litmusctl(host, ["force", "down", "web", "-r", "deploy"]).join(" ")}`,
      `kill -USR2 ${this.#hapgent?.pid}    # hapgent; -USR1 undoes it`,
    ].map((line): string => `  ${line}`).join("\n");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isOver = true;
    await Promise.all(this.#backends.map((server): Promise<void> => server.shutdown()));
  }
}
