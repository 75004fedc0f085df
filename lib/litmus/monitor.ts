// Decides when a service is measured, and logs what changes.
import { FaultLog } from "../os/log/fault_log.ts";
import { type Logger, named } from "../os/log/log.ts";
import { type Clock, sleep } from "../os/time/clock.ts";
import type { Service } from "./config/services.ts";
import type { Settings } from "./config/settings.ts";
import { allFailed, measure, type Measurement, type Soon } from "./measure.ts";

const STALE_INTERVALS = 3;

/** What measuring needs from the process. */
export interface Surroundings {
  readonly clock: Clock;
  readonly log: Logger;
  /** Ends every check that is running. */
  readonly stop: AbortSignal;
}

/** The measurements of one service. */
export class Monitor {
  readonly #service: Service;
  readonly #settings: Pick<Settings, "cacheTtlMs" | "checkIntervalMs">;
  readonly #around: Surroundings;
  readonly #log: Logger;
  readonly #faults: readonly FaultLog[];
  #running: Promise<Measurement> | undefined;
  #last: Measurement | undefined;
  #lastMs = 0;
  #stale = false;

  constructor(
    service: Service,
    settings: Pick<Settings, "cacheTtlMs" | "checkIntervalMs">,
    around: Surroundings,
  ) {
    this.#service = service;
    this.#settings = settings;
    this.#around = around;
    this.#log = named(around.log, service.name);
    this.#faults = service.checks.map(({ id, type }): FaultLog =>
      new FaultLog(named(this.#log, `${id} (${type})`), around.clock)
    );
  }

  /** A measurement that is fresh enough to report. Concurrent callers share one run. */
  current(): Soon<Measurement> {
    if (!this.#last) return this.#run();
    const { cacheTtlMs, checkIntervalMs } = this.#settings;
    const ageMs = this.#around.clock.monotonicMs() - this.#lastMs;
    if (checkIntervalMs === undefined) return ageMs < cacheTtlMs ? this.#last : this.#run();
    if (ageMs <= STALE_INTERVALS * checkIntervalMs) return this.#last;
    const reason = `no measurement has ended for ${STALE_INTERVALS} times check_interval`;
    if (!this.#stale) this.#log.warn(`${reason}, so the health is 0`);
    this.#stale = true;
    return allFailed(this.#service, reason);
  }

  /** With a `check_interval`, measures that often until the signal aborts. */
  async keepMeasuring(until: AbortSignal): Promise<void> {
    const { checkIntervalMs } = this.#settings;
    while (checkIntervalMs !== undefined && !until.aborted) {
      await Promise.all([this.#run(), sleep(this.#around.clock, checkIntervalMs, until)]);
    }
  }

  #run(): Soon<Measurement> {
    if (this.#running) return this.#running;
    const measurement = measure(this.#service, this.#around.clock, this.#around.stop);
    if (!(measurement instanceof Promise)) return this.#keep(measurement);
    return this.#running = measurement.then((done): Measurement => this.#keep(done));
  }

  #keep(measurement: Measurement): Measurement {
    measurement.results.forEach(({ ok, reason }, i): void => {
      if (reason) this.#faults[i].failed(ok ? reason : `failed: ${reason}`);
      else this.#faults[i].recovered("well again");
    });
    this.#running = undefined;
    this.#stale = false;
    this.#lastMs = this.#around.clock.monotonicMs();
    return this.#last = measurement;
  }
}
