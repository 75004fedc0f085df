// Drains a service and leaves its group, when the agent stops or a reload removes the service.
import type { Logger } from "../../os/log/log.ts";
import { type Clock, endsWithin, sleep } from "../../os/time/clock.ts";
import { awaited, isIdle } from "./awaited.ts";
import type { Service } from "./service.ts";
import { watchUntil } from "./waiting.ts";

// The pause before each copy of the `left` announcement. They are short, since they delay the exit.
const LEAVE_PAUSES_MS = [0, 20, 60];
const LEAVE_SEND_LIMIT_MS = 1000;

/** Why a service is retired, and what can hasten that. */
export interface Retirement {
  readonly reason: string;
  /** Cuts the drain short. `left` is still announced. */
  readonly hurry: AbortSignal;
  /** A new service or agent is taking over the member, so this service must send nothing more. */
  readonly replaced: AbortSignal;
  readonly clock: Clock;
  readonly log: Logger;
}

/** Drains and leaves as the service's settings say, and closes it. */
export async function retire(service: Service, retirement: Retirement): Promise<void> {
  const { reason, replaced, clock } = retirement;
  const { leavesOnExit, drainForMs, wire } = service.settings;
  // Before the first health result, listeners may still serve a version 3 member because the
  // previous agent announced it, so it is drained as if it were up.
  const state = service.word()?.state ?? (wire === 3 ? "up" : "left");
  if (leavesOnExit && drainForMs > 0 && state !== "left") await drain(service, retirement);
  service.halt();
  if (leavesOnExit && !replaced.aborted) {
    service.sayFarewell("left", reason);
    const sends: Promise<boolean>[] = [];
    for (const pauseMs of LEAVE_PAUSES_MS) {
      if (pauseMs > 0) await sleep(clock, pauseMs);
      if (!replaced.aborted) sends.push(service.announce());
    }
    await endsWithin(clock, LEAVE_SEND_LIMIT_MS, Promise.all(sends));
  }
  service.close();
}

async function drain(service: Service, retirement: Retirement): Promise<void> {
  const { reason, hurry, replaced, clock, log } = retirement;
  const { drainForMs, drainsUntilIdle, wire } = service.settings;
  const signal = AbortSignal.any([hurry, replaced]);
  const wait = { sinceMs: clock.monotonicMs(), isForced: false };
  service.sayFarewell("draining", reason);
  if (wire < 3) return await sleep(clock, drainForMs, signal);
  await watchUntil([service], clock, signal, (nowMs): boolean => {
    const listeners = service.listeners.all();
    const isSuperseded = listeners.some(({ last }): boolean =>
      last?.receipt.verdict === "superseded" && last.sentAtMs >= wait.sinceMs
    );
    const lines = awaited(listeners, isIdle, wait, nowMs);
    if (isSuperseded || (drainsUntilIdle && lines.length === 0)) return true;
    if (nowMs - wait.sinceMs < drainForMs) return false;
    if (drainsUntilIdle) log.warn(`drain_for is over, so not waiting for ${lines.join("; ")}`);
    return true;
  });
}
