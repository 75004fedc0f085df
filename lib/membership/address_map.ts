const SHARDS = 16;

/**
 * A map whose keys start with a packed address. A growing `Map` rehashes all its entries at once,
 * which takes tens of milliseconds at 65,000 members; these shards grow at different times.
 */
export class AddressMap<V> {
  readonly #shards = Array<Map<string, V> | undefined>(SHARDS).fill(undefined);

  get(key: string): V | undefined {
    return this.#shards[shardOf(key)]?.get(key);
  }

  set(key: string, value: V): void {
    (this.#shards[shardOf(key)] ??= new Map()).set(key, value);
  }

  delete(key: string): void {
    this.#shards[shardOf(key)]?.delete(key);
  }

  /** Visits every value, in no order. */
  forEach(visit: (value: V) => void): void {
    for (const shard of this.#shards) shard?.forEach((value): void => visit(value));
  }
}

function shardOf(key: string): number {
  let mixed = 0;
  for (let i = 3; i < key.length; i++) mixed = Math.imul(mixed ^ key.charCodeAt(i), 0x9e3779b1);
  return (mixed >>> 16) % SHARDS;
}
