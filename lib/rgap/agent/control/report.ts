// The agent's answer to `rgap status`, which `--json` prints as it is.
import type { State } from "../../../protocol/announcement.ts";
import { titleOf } from "../../../protocol/group_id.ts";
import type { ServerState, Stage, Verdict } from "../../../protocol/receipt.ts";
import { refusalOf } from "../awaited.ts";
import type { Phase } from "../drain.ts";
import type { KnownListener } from "../known_listeners.ts";
import type { Service } from "../service.ts";
import { watchUntil } from "../waiting.ts";
import type { Outcome } from "./channel.ts";
import type { Job } from "./steps.ts";

// Over a second, since a listener sends a refusal, as for a wrong clock, only about once a second.
const ANSWER_LIMIT_MS = 1500;

/** A listener's latest receipt. All but the first four fields are null if it has sent none. */
export interface ListenerReport {
  readonly name: string;
  readonly address: string | null;
  readonly destinations: readonly string[];
  /** Whether the listener answered during this `rgap status`. */
  readonly answers: boolean;
  readonly answered_at: string | null;
  readonly verdict: Verdict | null;
  readonly stage: Stage | null;
  /** What it waits for, or why it refuses the host. */
  readonly detail: string | null;
  readonly server: ServerState | null;
  /** This host's clock less the listener's. */
  readonly ahead_ms: number | null;
}

/** One service, as it is announced. */
export interface ServiceReport {
  readonly name: string;
  readonly group: string;
  readonly address: string | null;
  readonly port: number;
  readonly state: State | "starting";
  readonly weight: number;
  readonly reason: string;
  readonly drain: { readonly phase: Phase; readonly since: string } | null;
  readonly listeners: readonly ListenerReport[];
}

/** Polls every listener, and reports once all have answered or time is up. */
export async function status({ services, clock, signal }: Job): Promise<Outcome> {
  const sinceMs = clock.monotonicMs();
  const answers = ({ last }: KnownListener): boolean => !!last && last.sentAtMs >= sinceMs;
  const isHeard = ({ listeners }: Service): boolean =>
    listeners.isComplete && listeners.all().length > 0 && listeners.all().every(answers);
  const isOver = (nowMs: number): boolean =>
    nowMs - sinceMs >= ANSWER_LIMIT_MS || services.every(isHeard);
  await watchUntil(services, clock, signal, isOver);

  const listenerReport = (listener: KnownListener): ListenerReport => {
    const { receipt, sentAtMs = 0 } = listener.last ?? {};
    const answeredAt = new Date(clock.wallMs() + sentAtMs - clock.monotonicMs());
    return {
      name: listener.name,
      address: listener.address ?? null,
      destinations: [...listener.routes],
      answers: answers(listener),
      answered_at: receipt ? answeredAt.toISOString() : null,
      verdict: receipt?.verdict ?? null,
      stage: receipt?.stage ?? null,
      detail: receipt ? refusalOf(receipt) ?? receipt.detail : null,
      server: receipt?.server ?? null,
      ahead_ms: receipt?.aheadMs ?? null,
    };
  };
  const reports = services.map((service): ServiceReport => {
    const { settings: { name, group, port }, drain } = service;
    const word = service.word();
    return {
      name,
      group: titleOf(group),
      address: service.address ?? null,
      port,
      state: word?.state ?? "starting",
      weight: word?.weight ?? 0,
      reason: word?.reason ?? "the health check has not answered yet",
      drain: drain
        ? { phase: drain.phase, since: new Date(drain.turn.claim.sinceUs / 1000).toISOString() }
        : null,
      listeners: service.listeners.all().map(listenerReport)
        .sort((a, b): number => a.name < b.name ? -1 : Number(a.name > b.name)),
    };
  });
  return { reports };
}
