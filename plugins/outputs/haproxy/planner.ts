// Works out the commands that make a backend equal to its group. No I/O.
import type { Step } from "../../../lib/haproxy/runtime_api.ts";
import { isServing, type Server } from "../../../lib/haproxy/servers.ts";
import { Commands, type Place } from "./commands.ts";
import { isInTransit, isOurs, serverId } from "./identity.ts";
import { Inheritance } from "./inheritance.ts";
import type { Mapping } from "./options.ts";
import { Warmup } from "./warmup.ts";
import { awaitsIdle, hasAskedOut, type Wish, type Wishes } from "./wishes.ts";

/** Commands about one server, and what to log if they all work. */
export interface Change extends Step {
  readonly done?: string;
}

/** A backend as a pass finds it. */
export interface Found {
  readonly servers: readonly Server[];
  /** Whether a cookie or a stick table may send a client to a server of weight 0. */
  readonly isSticky: boolean;
  /** Whether its servers may have `shutdown-sessions` from HAProxy's `defaults`. */
  readonly inheritsCutting?: boolean;
  /** HAProxy's major version. */
  readonly major: number;
}

/** What one pass should do. */
export interface Plan {
  readonly changes: Change[];
  /** The servers that the changes are about. */
  readonly names: ReadonlySet<string>;
  /** Whether a server is on its way in or out, so that the next pass should come soon. */
  readonly isWaiting: boolean;
}

// One pass's inputs, and its plan so far.
interface Pass extends Found {
  readonly wishes: Wishes;
  readonly nowMs: number;
  readonly write: Commands;
  readonly takenIds: Set<number>;
  readonly adds: Change[];
  readonly changes: Change[];
  readonly names: Set<string>;
  isWaiting: boolean;
}

// What we remember of a server, for as long as it exists.
interface Notes {
  /** Whether this planner added the server, as opposed to finding it in HAProxy. */
  isOwnWork?: boolean;
  /** The weight we last set. An agent check also changes the weight, and we must not undo that. */
  askedWeight?: number;
  goneSinceMs?: number;
}

/** Plans one backend's passes. */
export class Planner {
  /** The servers from before an HAProxy reload, to be restored in the new worker. */
  readonly inheritance: Inheritance = new Inheritance();
  readonly #mapping: Mapping;
  readonly #drainTimeoutMs: number;
  readonly #warmup: Warmup;
  readonly #notes = new Map<string, Notes>();
  #hasGivenCookies = false;

  constructor(mapping: Mapping, drainTimeoutMs: number) {
    this.#mapping = mapping;
    this.#drainTimeoutMs = drainTimeoutMs;
    this.#warmup = new Warmup(mapping.server_options);
  }

  /** Notes that the last plan may not have been carried out. */
  failed(): void {
    for (const notes of this.#notes.values()) notes.askedWeight = undefined;
  }

  plan(wishes: Wishes, found: Found, nowMs: number): Plan {
    const pass: Pass = {
      ...found,
      wishes,
      nowMs,
      write: new Commands(this.#mapping, found.major),
      takenIds: new Set(found.servers.map(({ id }): number => id)),
      adds: [],
      changes: [],
      names: new Set(),
      isWaiting: false,
    };
    const present = new Map(found.servers.filter(isOurs).map((server) => [server.name, server]));
    const inherited = this.#inherit(pass, present);
    const wanted = [...wishes.byName].filter(([, { weight }]): boolean => weight > 0);
    this.#warmup.keepOnly(wishes.byName);

    const missing = wanted.filter(([name]): boolean => !present.has(name) && !inherited.has(name));
    // Add in a fixed order, so that every balancer resolves an id collision the same way.
    missing.sort(([, a], [, b]): number => a.member.key < b.member.key ? -1 : 1);
    for (const [name, wish] of missing) this.#add(pass, name, wish);
    let isCovered = false;
    for (const [name, { weight }] of wanted) {
      const server = present.get(name);
      if (!server || inherited.has(name)) continue;
      isCovered ||= isServing(server);
      this.#adjust(pass, server, weight);
    }

    const hasNewcomers = this.#warmup.hasNewcomers(nowMs);
    for (const server of present.values()) {
      const wish = wishes.byName.get(server.name);
      if (wish?.weight || inherited.has(server.name) || !this.#isUnwanted(pass, server)) continue;
      // Make before break: keep a server while no wanted one serves and some await a first check.
      // If its member is up but no longer selected, either of those is reason enough to keep it.
      const isNeeded = wish?.member.state === "up" && !wish.isPicked
        ? hasNewcomers || (!isCovered && wanted.length > 0)
        : hasNewcomers && !isCovered;
      if (!isNeeded || !isServing(server)) this.#retire(pass, server, wish);
    }

    for (const name of this.#notes.keys()) {
      if (!present.has(name) && !pass.names.has(name)) this.#notes.delete(name);
    }
    // Also done once for existing servers, since those added by rgap 0.1.0 may lack cookies.
    const lacksCookies = pass.adds.length > 0 || (!this.#hasGivenCookies && present.size > 0);
    if (lacksCookies) pass.adds.push({ commands: pass.write.giveCookies() });
    this.#hasGivenCookies ||= lacksCookies;
    return {
      // Add every server before enabling any, so that hashing and cookies barely see a partial set.
      changes: [...pass.adds, ...pass.changes].filter(({ commands }) => commands.length > 0),
      names: pass.names,
      isWaiting: pass.isWaiting || this.#warmup.isWaiting(nowMs),
    };
  }

  #notesOn(name: string): Notes {
    return this.#notes.get(name) ?? this.#notes.set(name, {}).get(name)!;
  }

  #do(pass: Pass, name: string, commands: string[], verb?: string, more: string = ""): void {
    if (commands.length === 0) return;
    pass.names.add(name);
    pass.changes.push({ commands, done: verb && `${verb} ${pass.write.path(name)}${more}` });
  }

  // Until the group has settled after a start, live members may be unheard and the selection may be
  // incomplete. So a server that we did not add stays, unless its own member is known to be out.
  #isUnwanted({ wishes }: Pass, { name }: Server): boolean {
    const wish = wishes.byName.get(name);
    if (!wishes.defined || wish?.weight) return false;
    if (wishes.settled || this.#notes.get(name)?.isOwnWork) return true;
    return wish !== undefined && (wish.isPicked || hasAskedOut(wish.member));
  }

  // Whether an operator put the server in maintenance or drain. Deleting it would lose that state
  // if its member returned. With an agent check, drain does not count: the agent may have set it,
  // and its next `ready` reply would clear an operator's drain anyway.
  #isHeld(server: Server): boolean {
    return !isInTransit(server) && (server.inMaintenance || (server.inDrain && !server.agent));
  }

  // Restores the servers and states that a reload lost, and returns those servers' names. Any other
  // change to them waits for the next pass.
  #inherit(pass: Pass, present: ReadonlyMap<string, Server>): Set<string> {
    for (const was of this.inheritance.servers()) {
      const { name } = was;
      const server = present.get(name);
      const wish = pass.wishes.byName.get(name);
      const isGone = this.#isUnwanted(pass, was) && (wish?.member.state ?? "left") === "left";
      if (server && !isInTransit(server)) {
        const lost = this.inheritance.settle(was, server);
        this.#do(pass, name, lost.flatMap((change): string[] => pass.write.set(name, change)));
      } else if (isGone && !this.#isHeld(was)) this.inheritance.forget(name);
      else {
        if (!server) {
          let { id } = was;
          while (pass.takenIds.has(id)) id++;
          this.#make(pass, { ...was, id }, isServing(was));
        }
        this.#warmup.putBack(was, pass.nowMs);
        const weight = wish && hasAskedOut(wish.member) ? 0 : was.weight;
        this.#do(pass, name, pass.write.enable(name, weight, was), "put back");
      }
    }
    return new Set(pass.names);
  }

  #make(pass: Pass, place: Place, skipsSlowstart: boolean): void {
    pass.takenIds.add(place.id);
    pass.adds.push({ commands: pass.write.add(place, skipsSlowstart) });
  }

  #add(pass: Pass, name: string, { member, weight }: Wish): void {
    const port = member.port || this.#mapping.port;
    let id = serverId(member, port);
    for (let attempt = 1; pass.takenIds.has(id); attempt++) id = serverId(member, port, attempt);
    this.#make(pass, { name, id, address: member.address, port }, false);
    this.#notes.set(name, { isOwnWork: true, askedWeight: weight });
    this.#warmup.added(name, pass.nowMs);
    this.#do(pass, name, pass.write.enable(name, weight), "added");
  }

  #adjust(pass: Pass, server: Server, full: number): void {
    const { write, nowMs } = pass;
    const { name, agent } = server;
    const notes = this.#notesOn(name);
    const present = agent ? notes.askedWeight : server.weight;
    notes.askedWeight = full;
    notes.goneSinceMs = undefined;
    if (isInTransit(server)) {
      this.#warmup.added(name, nowMs);
      this.#do(pass, name, write.enable(name, full), "restored");
    } else if (agent ? !agent.isEnabled && !present : present === 0) {
      const weight = this.#warmup.returned(server, full, nowMs);
      this.#do(pass, name, write.restore(server, weight), "restored");
    } else {
      const { weight, hasPassed } = this.#warmup.review(server, full, nowMs);
      if (present !== weight) this.#do(pass, name, write.weigh(name, weight));
      if (hasPassed) this.#do(pass, name, write.set(name, "health up"));
    }
  }

  #retire(pass: Pass, server: Server, wish: Wish | undefined): void {
    const { write, nowMs } = pass;
    const { name, sessions } = server;
    const notes = this.#notesOn(name);
    notes.askedWeight = 0;
    const isDrained = server.weight === 0 && !server.agent?.isEnabled;
    if (!isDrained) this.#do(pass, name, write.drain(server), "draining");

    const isOpen = server.health !== "down" || server.check?.isEnabled;
    const wouldCut = sessions > 0 || !isDrained ? this.#cutsWhenDown(pass) : false;
    if (pass.isSticky && wish && awaitsIdle(wish.member) && isOpen && !wouldCut) {
      this.#do(pass, name, write.shut(server));
    }

    if (wish?.isPicked || !pass.wishes.ready || this.#isHeld(server)) {
      notes.goneSinceMs = undefined;
      return;
    }
    // The sessions of a host that is still in the group are never cut.
    const isGone = (wish?.member.state ?? "left") === "left";
    notes.goneSinceMs = isGone ? notes.goneSinceMs ?? nowMs : undefined;
    pass.isWaiting ||= isGone || sessions === 0;
    const isOverdue = nowMs - (notes.goneSinceMs ?? Infinity) >= this.#drainTimeoutMs;
    // Trust only a session count read after the drain: a server with weight may have gained more.
    if (isDrained && (sessions === 0 || isOverdue)) {
      const cut = sessions > 0 ? `, cutting ${sessions} sessions at drain_timeout` : "";
      this.#do(pass, name, write.delete(server), "deleted", cut);
    }
  }

  #cutsWhenDown({ inheritsCutting }: Pass): boolean {
    if (inheritsCutting) return true;
    const { server_options, config_lines } = this.#mapping;
    return [...server_options.words, ...config_lines].some((t) => t.includes("shutdown-sessions"));
  }
}
