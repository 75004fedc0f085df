import type { Counter, Counters } from "../../output.ts";

/** An empty set of counters. */
export function createCounters(): Counters {
  const counters = new Map<string, Counter>();
  return {
    get(name: string, help: string, labels: Record<string, string> = {}): Counter {
      const id = name + JSON.stringify(labels);
      return counters.getOrInsert(id, { name, help, labels, value: 0, example: undefined });
    },
    all: (): Counter[] => [...counters.values()],
  };
}
