// Receipts for outputs that only name members, and cannot see the requests that follow.
import * as decode from "../../../lib/config/decode.ts";
import type { MemberDetail } from "../../../lib/membership/member.ts";
import { formatEndpoint } from "../../../lib/net/endpoint.ts";
import { unpackIp } from "../../../lib/net/packed_ip.ts";
import { countConnections } from "../../../lib/os/sockets/connections.ts";
import type { Applied, Context, View } from "../../../lib/rgap/built_in.ts";
import { Recent } from "./recent.ts";

/** The wait for requests that cannot be seen at all. */
export const UNSEEN_REQUESTS_MS = 30_000;
// Go keeps a hosts file this long, and Traefik puts off a new config for 2 s.
const UPTAKE_MS = 5000;
// Longer than Caddy (2 min) and Go (90 s) keep an unused connection.
const DRAIN_TIMEOUT_MS = 5 * 60_000;
const RECOUNT_MS = 100;

/** What to wait for, once an output has stopped naming a member. */
export interface DrainOptions {
  /** This long in any case. */
  readonly drain_for: number;
  /** And up to this long for this host's connections to the member to close. */
  readonly drain_timeout: number;
}

/** Those keys, to spread into a spec's decoder. */
export const DRAIN: { [Key in keyof DrainOptions]: decode.Decoder<number> } = {
  drain_for: decode.optional(decode.durationMs, UPTAKE_MS),
  drain_timeout: decode.optional(decode.durationMs, DRAIN_TIMEOUT_MS),
};

/**
 * How far an output has come with one member, since that member's last change: a few words on what
 * is left to do, or else the monotonic time from which it has been done.
 */
export type Progress = () => string | number;

interface Watch {
  readonly isServed: boolean;
  readonly progress: Progress;
  tally?: Tally;
}

// The connections to a member that was let go at `sinceMs`.
interface Tally {
  readonly sinceMs: number;
  open: number | "not counted" | "cannot count";
  nextCountMs: number;
}

/** Turns an output's progress with the members of one view into what their receipts say. */
export class Drains {
  readonly #view: View;
  readonly #options: DrainOptions;
  readonly #context: Context;
  readonly #follow: (member: MemberDetail) => Progress;
  readonly #count: typeof countConnections;
  // Only members that ask for receipts are here.
  readonly #watches: Recent<Watch>;

  /** `follow` is called when a member is first asked about, and again after it has changed. */
  constructor(
    view: View,
    options: DrainOptions,
    context: Context,
    follow: (member: MemberDetail) => Progress,
    count: typeof countConnections = countConnections,
  ) {
    this.#view = view;
    this.#options = options;
    this.#context = context;
    this.#follow = follow;
    this.#count = count;
    this.#watches = new Recent(context.clock);
    context.subscribe((event): void => {
      if (event.group !== view || event.kind === "ready") return;
      // From draining to gone changes nothing here, so that wait does not start again.
      if (event.member.state === "up") this.#watches.delete(event.member.key);
    });
  }

  applied(member: MemberDetail): Applied {
    if (this.#context.signal.aborted) return pending("an output is restarting");
    if (!this.#view.ready) return pending("the group is not ready");
    const isServed = this.#view.serves(member);
    let watch = this.#watches.get(member.key);
    if (watch?.isServed !== isServed) watch = { isServed, progress: this.#follow(member) };
    this.#watches.set(member.key, watch);

    // Up, but not selected here: no deploy is waiting, and its traffic comes by another way.
    if (!isServed && member.said === "up") return { stage: "idle" };
    const progress = watch.progress();
    if (typeof progress === "string") return pending(progress);
    if (isServed) return { stage: "serving" };
    if (watch.tally?.sinceMs !== progress) {
      watch.tally = { sinceMs: progress, open: "not counted", nextCountMs: -Infinity };
    }
    const detail = this.#inFlight(member, watch.tally);
    return detail ? pending(detail) : { stage: "idle" };
  }

  #inFlight(member: MemberDetail, tally: Tally): string | undefined {
    const { drain_for, drain_timeout } = this.#options;
    const nowMs = this.#context.clock.monotonicMs();
    const passedMs = nowMs - tally.sinceMs;
    const blindMs = tally.open === "cannot count" ? Math.min(UNSEEN_REQUESTS_MS, drain_timeout) : 0;
    const leftMs = Math.max(drain_for, blindMs) - passedMs;
    if (leftMs > 0) return `${Math.ceil(leftMs / 1000)} s more for requests in flight`;
    if (tally.open === 0 || tally.open === "cannot count") return undefined;

    if (passedMs >= drain_timeout) {
      if (tally.open !== "not counted") {
        const endpoint = formatEndpoint({ host: member.address, port: member.port });
        this.#context.log.warn(`drain_timeout has passed, with connections to ${endpoint} open`);
      }
      tally.open = 0;
      return undefined;
    }
    if (nowMs >= tally.nextCountMs) this.#recount(member, tally);
    if (tally.open === "not counted") return "counting connections";
    return `${tally.open} open connection${tally.open === 1 ? "" : "s"}`;
  }

  async #recount({ key, port }: MemberDetail, tally: Tally): Promise<void> {
    tally.nextCountMs = Infinity;
    tally.open = await this.#count(unpackIp(key), port) ?? "cannot count";
    tally.nextCountMs = this.#context.clock.monotonicMs() + RECOUNT_MS;
  }
}

function pending(detail: string): Applied {
  return { stage: "pending", detail };
}
