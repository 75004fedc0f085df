import { AddressMap } from "../../../lib/membership/address_map.ts";
import type { Clock } from "../../../lib/os/time/clock.ts";

const GENERATION_MS = 5 * 60_000;
const MOST_PER_GENERATION = 100_000;

/**
 * A map, by address or member, that forgets an entry five to ten minutes after it was set; or
 * sooner, once 100,000 others have been set. It needs no timer.
 */
export class Recent<V> {
  readonly #clock: Clock;
  #young = new AddressMap<V>();
  #old = new AddressMap<V>();
  #youngCount = 0;
  #turnedAtMs: number;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#turnedAtMs = clock.monotonicMs();
  }

  get(key: string): V | undefined {
    this.#age();
    return this.#young.get(key) ?? this.#old.get(key);
  }

  set(key: string, value: V): void {
    this.#age();
    if (this.#young.get(key) === undefined) this.#youngCount++;
    this.#young.set(key, value);
  }

  delete(key: string): void {
    this.#young.delete(key);
    this.#old.delete(key);
  }

  #age(): void {
    const ageMs = this.#clock.monotonicMs() - this.#turnedAtMs;
    if (ageMs < GENERATION_MS && this.#youngCount < MOST_PER_GENERATION) return;
    this.#old = ageMs < 2 * GENERATION_MS ? this.#young : new AddressMap();
    this.#young = new AddressMap();
    this.#youngCount = 0;
    // Keep to the fixed schedule, so that a late rotation does not extend any entry's life.
    this.#turnedAtMs += ageMs < GENERATION_MS ? ageMs : ageMs - ageMs % GENERATION_MS;
  }
}
