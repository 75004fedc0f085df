import type { Context, WholeView } from "../../../lib/rgap/built_in.ts";
import type { Filter } from "./filter.ts";

/**
 * Says which groups a reply must wait for. Prometheus drops the targets that a reply lacks, and may
 * have some from our last run, so the groups of the start are awaited. It has none of a group that
 * a reload adds, so that group's wait is its own. This outlives a reload, as the port does.
 */
export class Readiness {
  #starting: Set<bigint> | undefined;

  /** Call it each time that the output starts. */
  follow({ groups, subscribe }: Context): void {
    const waiting = groups().filter(({ ready }): boolean => !ready).map(({ id }): bigint => id);
    const starting = new Set(waiting.filter((id): boolean => this.#starting?.has(id) ?? true));
    this.#starting = starting;
    subscribe(({ kind, group }): void => {
      if (kind === "ready") starting.delete(group.id);
    });
  }

  awaited({ groups, namesGroups }: Filter): WholeView[] {
    const waiting = groups.filter(({ ready }): boolean => !ready);
    if (namesGroups || waiting.length === groups.length) return waiting;
    return waiting.filter(({ id }) => this.#starting?.has(id));
  }
}
