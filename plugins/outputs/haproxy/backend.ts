// The running state of one mapping: the last reading of its backend, and when to read it again.
import { causeOf, quote } from "../../../lib/errors.ts";
import type { Reading, Server } from "../../../lib/haproxy/servers.ts";
import type { Worker } from "../../../lib/haproxy/workers.ts";
import type { MemberDetail } from "../../../lib/membership/member.ts";
import { FaultLog } from "../../../lib/os/log/fault_log.ts";
import { throttle, type ThrottledWarning } from "../../../lib/os/log/log.ts";
import type { Applied, Context, View, ViewEvent } from "../../../lib/rgap/built_in.ts";
import { stageOf } from "./applied.ts";
import type { Files } from "./files.ts";
import { isOurs, serverName } from "./identity.ts";
import { type Mapping, type Options, socketName } from "./options.ts";
import { type Change, Planner } from "./planner.ts";
import { awaitsIdle, wishesOf } from "./wishes.ts";

// The poll interval while a server waits for its first check, or for its sessions to end.
const WAITING_POLL_MS = 100;
// The state file must follow check results and operators' commands, which only polling reveals.
const STATE_FILE_POLL_MS = 250;
// While a server is down, its host may be waiting for a receipt that says it is serving again.
const DOWN_POLL_MS = 500;
// Large backends are polled less often, since they take longer to read.
const POLL_MS_FOR_EACH_SERVER = 0.5;
// HAProxy is polled ten times a second. After this long with no reply, receipts say pending.
const STALE_MS = 1000;
// Any other reply is a refusal, except TRY_AGAIN: a delete must wait for connections to close.
const SUCCESS = /^(|New server registered\.|Server deleted\.)$/;
const TRY_AGAIN = /still has connections|connections attached/i;
const CA_FILE_ADVICE = "; HAProxy opens no file once it runs, so name the same file on a " +
  "`default-server` line in its config, and reload it";

/** A backend in a replaced worker, unless that does not answer. */
export type OldReading = Reading | "stalled";

// The backend as read at the end of a pass, from a worker confirmed to be the current one.
interface Seen {
  readonly worker: Worker;
  readonly servers: ReadonlyMap<string, Server>;
  readonly oldSessions: ReadonlyMap<string, number>;
  readonly isOldStalled: boolean;
  readonly isSticky: boolean;
}

/** Plans a backend's passes, judges their results, and reports on them. */
export class Backend {
  readonly mapping: Mapping;
  /** When its next pass should come, on the monotonic clock. */
  dueAtMs = 0;
  /** Whether the servers in its `config_file` get `shutdown-sessions` from HAProxy's `defaults`. */
  inheritsCutting = false;
  readonly #options: Options;
  readonly #context: Context;
  readonly #view: View;
  readonly #where: string;
  readonly #planner: Planner;
  readonly #faults: FaultLog;
  readonly #warn: ThrottledWarning;
  #lastServers: readonly Server[] = [];
  #seen: Seen | undefined;
  #changing: ReadonlySet<string> = new Set();
  #awaited: string[] = [];
  #pauseMs = 0;
  #isInStep = false;

  constructor(mapping: Mapping, options: Options, context: Context, files: Files) {
    const { log, clock } = context;
    const socket = socketName(options);
    this.mapping = mapping;
    this.#options = options;
    this.#context = context;
    this.#view = context.group(mapping.group, mapping);
    this.#where = `backend ${mapping.backend} at ${socket}`;
    this.#planner = new Planner(mapping, options.drain_timeout);
    this.#faults = new FaultLog(log, clock);
    this.#warn = throttle(log, clock, 60_000);
    context.report(this.#view, (member): Applied => this.#applied(member));
    context.gauge({
      name: "rgap_haproxy_in_step",
      help: "Whether HAProxy can be reached, and has all that the listener wants of a backend.",
      labels: { backend: mapping.backend, socket },
      read: (): number => Number(this.#isInStep && !!this.#fresh() && files.areCurrent(mapping)),
    });
  }

  /** Takes any group's event, and says whether it calls for a pass. */
  hear(event: ViewEvent): boolean {
    if (event.group.id !== this.mapping.group) return false;
    this.dueAtMs = 0;
    return true;
  }

  /** Forgets what we saw, since the worker has been replaced or lost. */
  lostWorker(): void {
    this.#seen = undefined;
    this.dueAtMs = 0;
  }

  /** Notes a new HAProxy process. `final` is the old one's last reading, if it still answered. */
  reloaded(final: Reading | undefined): void {
    this.#planner.inheritance.leave(this.#lastServers, final?.servers);
  }

  /** Every member that the group knows of, served or not. */
  async roster(): Promise<readonly MemberDetail[]> {
    return await this.#context.groups().find(({ id }) => id === this.mapping.group)?.roster() ?? [];
  }

  plan({ servers, hasCookie }: Reading, worker: Worker, roster: readonly MemberDetail[]): Change[] {
    const { major, hasStickTables } = worker;
    const wishes = wishesOf(this.#view, roster, this.mapping);
    const { inheritsCutting } = this;
    const found = { servers, major, isSticky: hasCookie || hasStickTables, inheritsCutting };
    const plan = this.#planner.plan(wishes, found, this.#context.clock.monotonicMs());
    const address = wishes.portless?.address;
    if (address) {
      this.#warn("port", () => `${address} announces no port, and ${this.#where} has no \`port\``);
    }
    this.#changing = plan.names;
    this.#awaited = [...wishes.byName].filter(([, { member }]) => awaitsIdle(member))
      .map(([name]): string => name);
    this.#pauseMs = plan.isWaiting ? WAITING_POLL_MS : Infinity;
    return plan.changes;
  }

  /**
   * Logs the changes that worked, and returns the first refusal. A refusal stops no other change.
   */
  judge(changes: readonly Change[], replies: readonly string[][]): Error | undefined {
    let refusal: Error | undefined;
    changes.forEach(({ commands, done }, i): void => {
      const at = replies[i].findIndex((reply): boolean => !SUCCESS.test(reply));
      if (at < 0 && done) this.#context.log.info(done);
      // One change often leads to the next, as a drain does to a delete.
      if (at < 0 && done) this.#pauseMs = 0;
      if (at < 0 || TRY_AGAIN.test(replies[i][at])) return;
      // Not the whole command: server_options can hold a secret.
      const command = commands[at].split(" ", 3).join(" ");
      const advice = /ca-file|crl-file|'crt'|certificate/.test(replies[i][at])
        ? CA_FILE_ADVICE
        : "";
      refusal ??= new Error(`to \`${command}\` HAProxy said ${quote(replies[i][at])}${advice}`);
    });
    if (refusal) this.#planner.failed();
    return refusal;
  }

  /** Ends a pass with what was read after its changes, in the current worker and the old ones. */
  finish(worker: Worker, reading: Reading, old: readonly OldReading[], fault?: Error): void {
    const oldSessions = new Map<string, number>();
    for (const { servers, queued } of old.filter((it) => it !== "stalled")) {
      for (const { name, sessions, weight } of servers) {
        // An old worker cannot be drained, so its queued requests may go to any weighted server.
        oldSessions.set(name, (oldSessions.get(name) ?? 0) + sessions + (weight > 0 ? queued : 0));
      }
    }
    const servers = new Map(reading.servers.map((server) => [server.name, server]));
    const isSticky = reading.hasCookie || worker.hasStickTables;
    const isOldStalled = old.includes("stalled");
    const seen = this.#seen = { worker, servers, oldSessions, isOldStalled, isSticky };
    this.#lastServers = reading.servers;
    this.#changing = new Set();
    this.#adviseOnTls(reading.servers);

    if (!this.#view.defined) {
      fault ??= new Error(
        `group ${this.#view.title} is not defined, so its servers are left alone`,
      );
    }
    if (fault) this.#complain(fault);
    else this.#faults.recovered(`${this.#where} is in step again`);
    this.#isInStep = !fault;

    const isAwaited = this.#awaited.some((name) => stage(seen, name, true, false).stage !== "idle");
    const isAnyDown = reading.servers.some((it) => isOurs(it) && it.weight > 0 && isSick(it));
    const pollMs = Math.min(
      isAnyDown ? DOWN_POLL_MS : Infinity,
      isAwaited ? WAITING_POLL_MS : Infinity,
      this.#options.server_state_file ? STATE_FILE_POLL_MS : Infinity,
      fault ? Math.max(this.#pauseMs, WAITING_POLL_MS) : this.#pauseMs,
    );
    this.#comeBackIn(pollMs && Math.max(pollMs, servers.size * POLL_MS_FOR_EACH_SERVER));
  }

  /** Ends a pass that could not read the backend. */
  fail(error: unknown): void {
    // Retry a first failure soon: a server added or deleted between our two queries causes one.
    this.#comeBackIn(this.#seen ? WAITING_POLL_MS : Infinity);
    this.#seen = undefined;
    this.#planner.failed();
    this.#complain(error);
  }

  #comeBackIn(pauseMs: number): void {
    const atMs = this.#context.clock.monotonicMs() + Math.min(pauseMs, this.#options.interval);
    this.dueAtMs = Math.min(this.dueAtMs, atMs);
  }

  #complain(error: unknown): void {
    this.#faults.failed(`cannot update ${this.#where}: ${causeOf(error)}`);
  }

  #adviseOnTls(servers: readonly Server[]): void {
    const plain = servers.filter((server): boolean => isOurs(server) && !server.usesTls);
    const baffling = plain.find(({ isUnintelligible }): boolean => isUnintelligible);
    const isMixed = plain.length > 0 && servers.some((server) => !isOurs(server) && server.usesTls);
    if (!baffling && !isMixed) return;
    const sign = baffling
      ? `${baffling.name} in ${this.#where} has given no valid answer`
      : `${this.#where} has servers that use TLS, and ours do not`;
    this.#warn(
      "tls",
      () =>
        `${sign}: if the hosts speak TLS, put \`ssl\` and its options in server_options, since ` +
        "`default-server` does not apply to servers that are added at run time",
    );
  }

  #fresh(): Seen | undefined {
    const silentMs = this.#context.clock.monotonicMs() - (this.#seen?.worker.api.answeredAtMs ?? 0);
    return silentMs < STALE_MS ? this.#seen : undefined;
  }

  #applied(member: MemberDetail): Applied {
    const seen = this.#fresh();
    if (!seen) return { stage: "pending", detail: "no answer from HAProxy" };
    const name = serverName(member, this.mapping.port);
    const applied = stage(seen, name, member.version >= 3, this.#view.serves(member));
    // A server that is getting its weight back is no longer idle, whatever was last read.
    const isDoubtful = applied.stage === "idle" && this.#changing.has(name);
    return isDoubtful ? { ...applied, stage: "pending", detail: "being changed" } : applied;
  }
}

function isSick({ health, inMaintenance }: Server): boolean {
  return health === "down" && !inMaintenance;
}

function stage(seen: Seen, name: string, getsReceipts: boolean, isWanted: boolean): Applied {
  return stageOf({
    server: seen.servers.get(name),
    oldSessions: seen.oldSessions.get(name) ?? 0,
    isOldStalled: seen.isOldStalled,
    mustBeShut: seen.isSticky && getsReceipts,
  }, isWanted);
}
