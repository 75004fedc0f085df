import type { Logger } from "../../../os/log/log.ts";
import type { Clock } from "../../../os/time/clock.ts";
import type { Host } from "../host.ts";

// How long a command has to reconnect after a reload or a restart of the agent.
const RETURN_LIMIT_MS = 5000;

/** When a command disconnects, releases its services and undoes any drain that it did not keep. */
export class Owners {
  readonly #host: Host;
  readonly #clock: Clock;
  readonly #log: Logger;
  readonly #expected = new Map<string, () => void>();

  constructor(host: Host, clock: Clock, log: Logger) {
    this.#host = host;
    this.#clock = clock;
    this.#log = log;
    for (const owner of host.owners) this.expectBack(owner);
  }

  /** A command has connected. */
  arrive(owner: string): void {
    this.#expected.get(owner)?.();
    this.#expected.delete(owner);
  }

  /** A reload or a restart disconnected the command, so it keeps its services for a while. */
  expectBack(owner: string): void {
    this.arrive(owner);
    this.#expected.set(owner, this.#clock.after(RETURN_LIMIT_MS, () => this.release(owner)));
  }

  /** Releases the services of a command that has gone. Resolves once the save has ended. */
  async release(owner: string): Promise<void> {
    this.#expected.delete(owner);
    if (!this.#host.owners.includes(owner)) return;
    this.#host.forgetAbsent(owner);
    const owned = this.#host.services.filter((service): boolean => service.owner === owner);
    for (const service of owned) {
      const { drain } = service;
      service.owner = undefined;
      if (drain?.phase === "asking") service.setDrain(undefined);
      else if (drain?.phase === "trying") {
        this.#log.info(`undoing the drain of ${service.settings.name}: its command has gone`);
        service.setDrain({ ...drain, phase: "ending" });
      }
    }
    await this.#host.save().catch((): void => {});
  }
}
