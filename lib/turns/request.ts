// A host's side of a turn. No I/O; time is an argument.
import type { TurnClaim } from "../protocol/fields.ts";
import type { TurnAnswer } from "../protocol/receipt.ts";

/**
 * A grant is valid for this long after the datagram that it answers was sent. A restarted listener
 * waits for its old grants to expire.
 */
export const GRANT_LIFE_MS = 1000;
/** A host that wants or holds a turn announces at least this often, or its claim would lapse. */
export const CLAIM_INTERVAL_MS = 250;

/**
 * Collects one grant from every listener. A listener never revokes a grant, since the host may be
 * acting on it. It answers `give back`, and the host drops all its grants and starts a new attempt.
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

  /** Records a listener's answer to the datagram that carried `asked`, sent at `sentAtMs`. */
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
