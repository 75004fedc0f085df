// The demo's balancer host: a listener, and HAProxy where it is installed.
import { readServers } from "../../lib/haproxy/servers.ts";
import { systemClock } from "../../lib/os/time/clock.ts";
import { generateKeyHex } from "../../lib/protocol/key.ts";
import { fetchMembers, parseMembersUrl } from "../../lib/rgap/members/client.ts";
import { table } from "../../lib/rgap/members/table.ts";
import { type Processes, unusedPort } from "../support/processes.ts";
import { findTool } from "../support/tools.ts";

/** The name that the listener answers for. */
export const NAME = "web.example.com";

interface Weighted {
  readonly address: string;
  readonly weight: number;
}

export class Balancer {
  readonly processes: Processes;
  /** The folder of the built programs. */
  readonly bin: string;
  readonly keyFile: string;
  readonly ports = {
    announce: unusedPort(),
    dns: unusedPort(),
    page: unusedPort(),
    front: unusedPort(),
    web: unusedPort(),
  };
  /** Called with each line of the listener's eventlog. */
  onEvent: (line: string) => void = (): void => {};
  readonly #haproxy = findTool("haproxy");

  constructor(processes: Processes, bin: string) {
    this.processes = processes;
    this.bin = bin;
    this.keyFile = processes.write("key", generateKeyHex());
  }

  get hasHaproxy(): boolean {
    return this.#haproxy !== undefined;
  }

  get pageUrl(): string {
    return `http://127.0.0.1:${this.ports.page}/`;
  }

  get #adminSocket(): string {
    return `${this.processes.folder}/admin.sock`;
  }

  async start(): Promise<void> {
    this.#startHaproxy();
    this.#startListener();
    await this.settle({});
  }

  // No health checks or retries, so that HAProxy cannot hide a mistake of rgap's.
  #startHaproxy(): void {
    if (!this.#haproxy) return;
    const config = `global
  stats socket ${this.#adminSocket} level admin
  maxconn 400
listen web
  bind 127.0.0.1:${this.ports.front}
  mode http
  balance roundrobin
  retries 0
  timeout connect 5s
  timeout client 30s
  timeout server 30s
`;
    this.processes.start([this.#haproxy, "-db", "-f", this.processes.write("haproxy.cfg", config)]);
  }

  #startListener(): void {
    const { announce, dns, page } = this.ports;
    const mappings = { [NAME]: { group: "web", max_ttl: "1s" } };
    const haproxy = { socket: this.#adminSocket, mappings: [{ group: "web", backend: "web" }] };
    const config = JSON.stringify({
      name: "lb",
      listen: [`127.0.0.1:${announce}`],
      groups: [{ id: "web", psk_file: this.keyFile, expire: "3s", min_up: "50%" }],
      outputs: [
        { kind: "eventlog" },
        { kind: "dns", spec: { bind_address: `127.0.0.1:${dns}`, mappings } },
        { kind: "http", spec: { bind_address: `127.0.0.1:${page}` } },
        ...this.hasHaproxy ? [{ kind: "haproxy", spec: haproxy }] : [],
      ],
    });
    const onLine = (line: string): void => {
      const event = / eventlog: (.*)/.exec(line)?.[1];
      if (event) this.onEvent(event);
    };
    const file = this.processes.write("rgap.yaml", config);
    this.processes.start([`${this.bin}/rgap`, "listener", "-c", file], { onLine });
  }

  /** What `rgap members` prints. */
  async table(): Promise<string> {
    return table(await fetchMembers(parseMembersUrl(this.pageUrl), {}));
  }

  async #servers(): Promise<Weighted[]> {
    const servers = await readServers({ path: this.#adminSocket }, systemClock, "web");
    return servers.filter(({ inMaintenance }): boolean => !inMaintenance)
      .map(({ name, weight }): Weighted => ({ address: name.split("-")[1], weight }));
  }

  /** Waits until the listener and HAProxy have exactly these addresses, with these weights. */
  async settle(weights: Record<string, number>): Promise<void> {
    const matches = (members: readonly Weighted[]): boolean =>
      members.length === Object.keys(weights).length &&
      members.every(({ address, weight }): boolean => weights[address] === weight);
    await this.processes.until(`the weights ${JSON.stringify(weights)}`, async () => {
      const { groups: [{ members }] } = await fetchMembers(parseMembersUrl(this.pageUrl), {});
      return matches(members) && (!this.hasHaproxy || matches(await this.#servers()));
    }, 60_000);
  }

  async resolve(): Promise<string[]> {
    const nameServer = { ipAddr: "127.0.0.1", port: this.ports.dns };
    return await Deno.resolveDns(`${NAME}.`, "A", { nameServer });
  }

  /** Where a client sends a request: to HAProxy, or else to the first address that DNS gives. */
  async origin(): Promise<string> {
    if (this.hasHaproxy) return `http://127.0.0.1:${this.ports.front}`;
    return `http://${(await this.resolve())[0]}:${this.ports.web}`;
  }
}
