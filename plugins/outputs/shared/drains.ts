// Receipts for outputs that only publish members' addresses and cannot see the requests to them.
import * as decode from "../../../lib/config/decode.ts";
import type { MemberDetail } from "../../../lib/membership/member.ts";
import { formatEndpoint } from "../../../lib/net/endpoint.ts";
import { unpackIp } from "../../../lib/net/packed_ip.ts";
import { countConnections } from "../../../lib/os/sockets/connections.ts";
import type { Applied, Context, View } from "../../../lib/rgap/built_in.ts";

/** How long to wait for requests in flight when their connections cannot be counted. */
export const UNSEEN_REQUESTS_MS = 30_000;
// Time for clients to notice: Go caches a hosts file for 5 s, and Traefik delays a config by 2 s.
const UPTAKE_MS = 5000;
// Longer than Caddy (2 min) and Go (90 s) keep an unused connection.
const DRAIN_TIMEOUT_MS = 5 * 60_000;
const RECOUNT_MS = 100;

/** How long a drain waits after an output has stopped publishing a member. */
export interface DrainOptions {
  /** The minimum wait. */
  readonly drain_for: number;
  /** The longest wait for this host's connections to the member to close. */
  readonly drain_timeout: number;
}

/** Decoders for {@link DrainOptions}, to spread into a spec's decoder. */
export const DRAIN: { [Key in keyof DrainOptions]: decode.Decoder<number> } = {
  drain_for: decode.optional(decode.durationMs, UPTAKE_MS),
  drain_timeout: decode.optional(decode.durationMs, DRAIN_TIMEOUT_MS),
};

/**
 * An output's progress in applying a member's last change: a few words on what is still pending, or
 * else the monotonic time at which it finished.
 */
export type Progress = () => string | number;

interface Watch {
  readonly isServed: boolean;
  readonly progress: Progress;
  tally?: Tally;
}

// The count of connections to a member that the output stopped publishing at `sinceMs`.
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
  // Only members that ask for receipts are here, each until its group forgets it.
  readonly #watches = new WeakMap<MemberDetail, Watch>();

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
    context.subscribe((event): void => {
      if (event.group !== view || event.kind === "ready") return;
      // Only a member that is up resets its watch: leaving after a drain must not restart the wait.
      if (event.member.state === "up") this.#watches.delete(event.member);
    });
  }

  /** `isServed` is for an output that publishes only some of the view's members. */
  applied(member: MemberDetail, isServed: boolean = this.#view.serves(member)): Applied {
    if (this.#context.signal.aborted) return pending("an output is restarting");
    if (!this.#view.ready) return pending("the group is not ready");
    let watch = this.#watches.get(member);
    if (watch?.isServed !== isServed) {
      watch = { isServed, progress: this.#follow(member) };
      this.#watches.set(member, watch);
    }

    // The member is up but not selected by this view, so no deploy is waiting for it to drain.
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
