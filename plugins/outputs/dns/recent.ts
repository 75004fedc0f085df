import { AddressMap } from "../../../lib/membership/address_map.ts";
import type { PackedIp } from "../../../lib/net/packed_ip.ts";
import type { Clock } from "../../../lib/os/time/clock.ts";

const GENERATION_MS = 5 * 60_000;
const MOST_PER_GENERATION = 100_000;

/**
 * A set of packed addresses that forgets each one five to ten minutes after it was added; or
 * sooner, once 100,000 others have been added. It needs no timer.
 */
export class Recent {
  readonly #clock: Clock;
  #young = new AddressMap<true>();
  #old = new AddressMap<true>();
  #youngCount = 0;
  #turnedAtMs: number;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#turnedAtMs = clock.monotonicMs();
  }

  has(ip: PackedIp): boolean {
    this.#age();
    return this.#young.get(ip) ?? this.#old.get(ip) ?? false;
  }

  add(ip: PackedIp): void {
    this.#age();
    if (!this.#young.get(ip)) this.#youngCount++;
    this.#young.set(ip, true);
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
