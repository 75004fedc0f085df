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
  /** Ready, and defined for a whole `expire`. Only then can a missing member be taken as gone. */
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
  /** The largest recent clock offset of any member, ahead or behind, and the `clock_skew` limit. */
  readonly clock: { readonly offsetMs: number; readonly skewMs: number };
  /** How many members use each key, by label. Every key of the config is here. */
  readonly keys: ReadonlyMap<string, number>;
}

/** A whole group. */
export interface WholeView extends View {
  /** The group's name, if the config gives one. */
  readonly name?: string;
  status(): GroupStatus;
  /** Every member, including failing and recently departed ones, sorted by address and port. */
  roster(): Promise<readonly MemberDetail[]>;
  /** The members that a selection picks just now, by address and port. */
  select(selection: Selection): Promise<readonly MemberDetail[]>;
  turnOf(member: MemberDetail): "waiting" | "held" | undefined;
}

/**
 * An event of a whole group, or of a selection that this output has asked for; `group` tells which.
 * A member that a selection drops comes as a copy in state `left`, so identify it by `key`.
 */
export type ViewEvent =
  & { readonly group: View }
  & (
    | { readonly kind: MemberChange["kind"]; readonly member: MemberDetail }
    | { readonly kind: "ready" }
  );

/** What an output has applied for a member. Deploys act on this, so report `pending` if unsure. */
export interface Applied {
  readonly stage: Stage;
  /** A few words on what is pending, such as `3 sessions`. */
  readonly detail?: string;
  readonly server?: ServerState;
}

/** A metric whose value is read on demand. */
export interface Gauge {
  readonly name: string;
  readonly help: string;
  readonly labels: Readonly<Record<string, string>>;
  read(): number;
}

/** What a running built-in output may use. All of it is valid until `signal` aborts. */
export interface Context extends OutputContext {
  /** Equal selections give the same view, and an empty one gives the whole group. */
  group(id: bigint, selection?: Selection): View;
  /** Stops updating a selection's view. Asking for that selection again gives a new one. */
  release(view: View): void;
  groups(): WholeView[];
  subscribe(listener: (event: ViewEvent) => void): void;
  /**
   * Registers a callback that says what this output has applied for any member of the view's group,
   * served or not. It runs for every receipt, so it must do no I/O. Until it registers, an output
   * is assumed to send no traffic, so call this before the first `await` if possible.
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
   * Checks the files that the options name before the config takes effect, and throws if one is
   * bad. A reload restarts the output if the returned text has changed.
   */
  check?(options: Options): Promise<string | void>;
  /** The text that the output would write now. `members` fetches a group's served members. */
  preview?(
    options: Options,
    members: (id: bigint, selection: Selection) => Promise<readonly MemberChange["member"][]>,
  ): Promise<string>;
  run(options: Options, context: Context, held: Held): void | Promise<void>;
}
