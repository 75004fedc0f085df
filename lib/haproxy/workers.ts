// Follows HAProxy's processes through reloads.
import { quote } from "../errors.ts";
import type { Peer } from "../os/sockets/connect.ts";
import type { Clock } from "../os/time/clock.ts";
import { RuntimeApi } from "./runtime_api.ts";

// A worker says itself when it has been replaced. This finds one that nobody told.
const LOOK_EVERY_MS = 1000;
// `Uptime_sec` is whole seconds, and its reply may be slow.
const START_TOLERANCE_MS = 3000;

/** What `show info` says. */
export interface Info {
  /** The first number of its version. */
  readonly major: number;
  readonly pid: number;
  readonly uptimeMs: number;
  /** Set once a reload or a soft stop has begun. It then takes no change to a server. */
  readonly isStopping: boolean;
  /** Clients' connections. Those to the admin socket do not count. */
  readonly connections: number;
}

/** One HAProxy process, and our connection to it. */
export interface Worker {
  readonly api: RuntimeApi;
  readonly major: number;
  readonly pid: number;
  /** On our monotonic clock. In a container, every process may have the same pid. */
  readonly startedAtMs: number;
  readonly hasStickTables: boolean;
}

/** Reads the reply to `show info`. Anything else throws. */
export function parseInfo(reply: string): Info {
  const field = (name: string): number => {
    const digits = new RegExp(`^${name}: (\\d{1,15})`, "m").exec(reply)?.[1];
    if (digits === undefined) throw new Error(`to \`show info\` HAProxy said ${quote(reply)}`);
    return Number(digits);
  };
  return {
    major: field("Version"),
    pid: field("Pid"),
    uptimeMs: 1000 * field("Uptime_sec"),
    isStopping: field("Stopping") !== 0,
    connections: field("CurrConns"),
  };
}

/** Whether two connections led to one process. */
export function isSameProcess(a: Worker, b: Worker): boolean {
  return a.pid === b.pid && Math.abs(a.startedAtMs - b.startedAtMs) < START_TOLERANCE_MS;
}

async function infoOf({ api }: Worker): Promise<Info | undefined> {
  try {
    return parseInfo((await api.ask(["show info"]))[0]);
  } catch {
    api.close();
  }
}

/** The worker behind an admin socket, and the older ones that still have clients. */
export class Workers {
  readonly #open: () => Promise<RuntimeApi>;
  readonly #clock: Clock;
  #current: Worker | undefined;
  #successor: Worker | undefined;
  #old: Worker[] = [];
  #nextLookAtMs = 0;

  constructor(peer: Peer, clock: Clock, signal: AbortSignal) {
    this.#open = (): Promise<RuntimeApi> => RuntimeApi.open(peer, clock, signal);
    this.#clock = clock;
  }

  /** Replaced workers that had clients when they were last asked. */
  get old(): readonly Worker[] {
    return this.#old;
  }

  /** Connects to the worker that takes new clients. Call it when there is no current one. */
  async connect(): Promise<Worker> {
    const worker = this.#successor ?? await this.#dial();
    this.#successor = undefined;
    return this.#current = worker;
  }

  /** Asks the current worker whether it still is. If not, it becomes an old one. */
  async confirm(): Promise<boolean> {
    const worker = this.#current;
    if (!worker) return false;
    const info = await infoOf(worker);
    if (info && !info.isStopping && !this.#successor) {
      if (this.#clock.monotonicMs() >= this.#nextLookAtMs) this.#lookForSuccessor(worker);
      return true;
    }
    if (info) this.#old.push(worker);
    this.#current = undefined;
    return false;
  }

  /** Lets the old workers that have no client left exit, and says whether any has gone. */
  async releaseOld(): Promise<boolean> {
    const infos = await Promise.all(this.#old.map(infoOf));
    const done = this.#old.filter((_, i): boolean => !infos[i]?.connections);
    for (const { api } of done) api.close();
    this.#old = this.#old.filter((worker): boolean => !done.includes(worker));
    return done.length > 0;
  }

  // In the background, since a socket whose clients are all taken does not answer.
  async #lookForSuccessor(worker: Worker): Promise<void> {
    this.#nextLookAtMs = Infinity;
    const found = await this.#dial().catch((): undefined => undefined);
    if (found && this.#current === worker && found.pid !== worker.pid) this.#successor = found;
    else found?.api.close();
    this.#nextLookAtMs = this.#clock.monotonicMs() + LOOK_EVERY_MS;
  }

  async #dial(): Promise<Worker> {
    const api = await this.#open();
    try {
      const [info, tables] = await api.ask(["show info", "show table"]);
      const { major, pid, uptimeMs, isStopping } = parseInfo(info);
      if (isStopping) throw new Error("it is stopping");
      const startedAtMs = this.#clock.monotonicMs() - uptimeMs;
      return { api, major, pid, startedAtMs, hasStickTables: tables.includes("# table:") };
    } catch (error) {
      api.close();
      throw error;
    }
  }
}
