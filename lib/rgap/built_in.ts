// What the built-in outputs may use beyond the contract in output.ts. It is not published, so it
// can change.
import type { MemberChange, MemberDetail } from "../membership/member.ts";
import type { Selection } from "../membership/selection.ts";
import type { ServerState, Stage } from "../protocol/receipt.ts";
import type { GroupView, OutputContext, OutputPlugin, Resource } from "./output.ts";

/** The members of a group that are served, or those of them that a selection picks. */
export interface View extends GroupView {
  /** The group's name, or else its id. */
  readonly title: string;
  /** Whether the config defines the group. */
  readonly defined: boolean;
  /** Ready, and listened to for a whole `expire`: only then is a member that is absent gone. */
  readonly settled: boolean;
  members(): MemberDetail[];
  sorted(): Promise<readonly MemberDetail[]>;
  /** Whether a member of the group is in this view and up. */
  serves(member: MemberDetail): boolean;
}

/** How a group is doing, for people and metrics. */
export interface GroupStatus {
  /** Percent, or absent while the guard is off. */
  readonly minUp?: number;
  /** Silent members that the guard is serving. */
  readonly held: number;
  readonly failing: number;
  /** Whether failing members are being served, because too few are up. */
  readonly isFailingOpen: boolean;
  /** Members that hold a turn to drain, and those that wait for one. */
  readonly turns: { readonly held: number; readonly waiting: number };
  /** The largest offset of a member's clock lately, either way, and the most that is accepted. */
  readonly clock: { readonly offsetMs: number; readonly skewMs: number };
  /** How many members use each key, by label. Every key of the config is here. */
  readonly keys: ReadonlyMap<string, number>;
}

/** A whole group. */
export interface WholeView extends View {
  /** The group's name, if the config gives one. */
  readonly name?: string;
  status(): GroupStatus;
  /** The members, with those that are failing and those that went lately, by address and port. */
  roster(): Promise<readonly MemberDetail[]>;
  /** The members that a selection picks just now, by address and port. */
  select(selection: Selection): Promise<readonly MemberDetail[]>;
  turnOf(member: MemberDetail): "waiting" | "held" | undefined;
}

/**
 * An event of a whole group, or of a selection that this output has asked for; `group` tells which.
 * A member that a selection drops has `left`, and comes as a copy in that state: go by its `key`.
 */
export type ViewEvent =
  & { readonly group: View }
  & (
    | { readonly kind: MemberChange["kind"]; readonly member: MemberDetail }
    | { readonly kind: "ready" }
  );

/** What an output has applied for one member. A deploy acts on this, so in doubt it is `pending`. */
export interface Applied {
  readonly stage: Stage;
  /** A few words on what is pending, such as `3 sessions`. */
  readonly detail?: string;
  readonly server?: ServerState;
}

/** A number that is read when it is wanted. */
export interface Gauge {
  readonly name: string;
  readonly help: string;
  readonly labels: Readonly<Record<string, string>>;
  read(): number;
}

/** What a running built-in output may use. All of it ends with the signal. */
export interface Context extends OutputContext {
  /** Equal selections give the same view, and an empty one gives the whole group. */
  group(id: bigint, selection?: Selection): View;
  groups(): WholeView[];
  subscribe(listener: (event: ViewEvent) => void): void;
  /**
   * Says how far this output has come with any member of the view's group, served or not. It is
   * asked for every receipt, so it must answer from memory. An output that has not called this
   * yet is taken to send no traffic, so call it before the first `await` wherever that can be done.
   */
  report(view: View, applied: (member: MemberDetail) => Applied | undefined): void;
  /** What every output, or every one of a kind, reports for a member of a group. */
  applied(
    group: View,
    member: MemberDetail,
    kind?: string,
  ): (Applied & { readonly kind: string })[];
  /** Shows a gauge at `/metrics`. */
  gauge(gauge: Gauge): void;
  /** Every output's gauges. */
  gauges(): Gauge[];
}

/** A kind of output that ships with rgap. */
export interface BuiltInOutput<Options = unknown, Held extends Resource | void = Resource | void>
  extends OutputPlugin<Options, Held> {
  /** Set where an empty group fails requests at once. `rgap check` then advises `min_up`. */
  readonly wantsGuard?: boolean;
  /**
   * Checks the files that the options name before the config takes effect, and throws if one is bad.
   * A reload starts the output again if the text that this gives has changed.
   */
  check?(options: Options): Promise<string | void>;
  /** What it would write now, given the served members of any group. */
  preview?(
    options: Options,
    members: (id: bigint, selection: Selection) => Promise<readonly MemberChange["member"][]>,
  ): Promise<string>;
  run(options: Options, context: Context, held: Held): void | Promise<void>;
}
