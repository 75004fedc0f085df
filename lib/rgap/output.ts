// The contract between a listener and its outputs.
import type { Member, MemberChange } from "../membership/member.ts";
import type { Logger } from "../os/log/log.ts";
import type { Clock } from "../os/time/clock.ts";

/** A live, read-only view of one group. A group that the config lacks is empty and ready. */
export interface GroupView {
  /** The group's id. */
  readonly id: bigint;
  /** False until `readiness_delay` has passed: members may not all have been heard yet. */
  readonly ready: boolean;
  /** How many members are in a state. */
  count(state: "up" | "draining"): number;
  /** A new list of the members, in no order. */
  members(): Member[];
  /** The members by address and port. A large group is sorted without holding up other work. */
  sorted(): Promise<readonly Member[]>;
}

/** Something that happened in a group. */
export type GroupEvent =
  & { readonly group: GroupView }
  & (MemberChange | { readonly kind: "ready" });

/** A number that only rises, shown at the `http` output's `/metrics`. */
export interface Counter {
  /** Its Prometheus name. */
  readonly name: string;
  /** What it counts. */
  readonly help: string;
  /** Its Prometheus labels. */
  readonly labels: Readonly<Record<string, string>>;
  /** The count, to which its owner adds. */
  value: number;
  /** A description of a recent event that was counted. */
  example?: string;
}

/** A listener's counters. They last across reloads. */
export interface Counters {
  /** The counter of this name and these labels, made at zero if it is new. */
  get(name: string, help: string, labels?: Record<string, string>): Counter;
  /** Every counter. */
  all(): Counter[];
}

/** What a running output may use. All of it is valid until `signal` aborts. */
export interface OutputContext {
  /** The view of a group. It stays valid across reloads. */
  group(id: bigint): GroupView;
  /** The groups that the config defines. */
  groups(): GroupView[];
  /** Calls back, synchronously, for every event in every group. Keep the callback short. */
  subscribe(listener: (event: GroupEvent) => void): void;
  /** Lines carry the output's kind, and errors are counted. */
  readonly log: Logger;
  /** The listener's clock. */
  readonly clock: Clock;
  /** The listener's counters. */
  readonly counters: Counters;
  /** Aborts when the listener stops, or a reload changes or removes this output. */
  readonly signal: AbortSignal;
}

/** What an output may use to read its `spec`. */
export interface SpecContext {
  /** Where the spec is, for messages: `outputs[2].spec`. */
  readonly path: string;
  /** Reads a group id found at a path, and warns if the config does not define the group. */
  readonly group: (value: unknown, path: string) => bigint;
}

/** An open port, or anything else that must be acquired before a config takes effect. */
export interface Resource {
  /** Releases the resource. */
  close(): void | Promise<void>;
}

/** One kind of output. */
export interface OutputPlugin<Options = unknown, Held extends Resource | void = Resource | void> {
  /** The `kind` that names it in a config. */
  readonly kind: string;
  /** Checks a `spec`, with no I/O, and throws if it is wrong. Scalars from YAML are strings. */
  parse(spec: unknown, context: SpecContext): Options;
  /** For an output that serves a port. If `open` fails, so does the start or the reload. */
  readonly resource?: {
    /** Across a reload, an equal key keeps the same resource open. */
    key(options: Options): string;
    /** Opens it. */
    open(options: Options, context: Pick<OutputContext, "log" | "clock">): Promise<Held>;
  };
  /** The permissions it needs beyond network and read access. The `rgap` program drops the rest. */
  needs?(options: Options): { readonly write?: readonly string[]; readonly run?: boolean };
  /** Does the work, until the signal aborts. If it throws, it is logged and run again later. */
  run(options: Options, context: OutputContext, held: Held): void | Promise<void>;
}
