// A host's side of a turn. No I/O; time is an argument.
import type { TurnClaim } from "../protocol/fields.ts";
import type { TurnAnswer } from "../protocol/receipt.ts";

/** A grant counts for this long after its datagram was sent. A new listener waits out old ones. */
export const GRANT_LIFE_MS = 1000;
/** While a host wants or holds a turn it announces at least this often, so it is not forgotten. */
export const CLAIM_INTERVAL_MS = 250;

/**
 * Collects one grant from every listener. A listener never takes a grant back, since the host may
 * be acting on it already. It asks, and the host gives all of them up by starting a new attempt.
 */
export class TurnRequest {
  #claim: TurnClaim;
  // For each listener, when we sent the newest datagram that it granted.
  readonly #grantedAtMs = new Map<string, number>();

  /** `isTaken` is for a turn that is forced, or that an earlier agent took. */
  constructor(sinceUs: number, isTaken: boolean = false) {
    this.#claim = { sinceUs, attempt: 0, isTaken };
  }

  /** What every datagram must now carry. */
  get claim(): TurnClaim {
    return this.#claim;
  }

  /** Takes a listener's answer to a datagram, with the claim that it carried and when it was sent. */
  hear(listener: string, asked: TurnClaim, answer: TurnAnswer, sentAtMs: number): void {
    const { sinceUs, attempt, isTaken } = this.#claim;
    if (isTaken || asked.sinceUs !== sinceUs || asked.attempt !== attempt) return;
    if (answer === "granted") {
      this.#grantedAtMs.set(listener, Math.max(sentAtMs, this.#grantOf(listener)));
    } else if (answer === "give back") {
      this.#grantedAtMs.clear();
      this.#claim = { sinceUs, attempt: (attempt + 1) % 0x10000, isTaken };
    }
  }

  /** Whether the turn is ours, or every one of these listeners has just granted it. */
  canTake(listeners: readonly string[], nowMs: number): boolean {
    const isFresh = (listener: string): boolean => nowMs - this.#grantOf(listener) < GRANT_LIFE_MS;
    return this.#claim.isTaken || (listeners.length > 0 && listeners.every(isFresh));
  }

  /** Takes the turn if it can. Says whether it is ours. */
  take(listeners: readonly string[], nowMs: number): boolean {
    if (this.canTake(listeners, nowMs)) this.#claim = { ...this.#claim, isTaken: true };
    return this.#claim.isTaken;
  }

  #grantOf(listener: string): number {
    return this.#grantedAtMs.get(listener) ?? -Infinity;
  }
}
