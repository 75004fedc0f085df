/** The size of a bucket, and so the most that an item can be late. */
export const TICK_MS = 10;

/**
 * Items by deadline. Those due in the same tick share a bucket and only the buckets are ordered,
 * so the cost per item depends on how far ahead deadlines lie, never on how many items there are.
 */
export class DeadlineQueue<T> {
  readonly #buckets = new Map<number, T[]>();
  // A binary min-heap of the buckets' ticks.
  readonly #ticks: number[] = [];

  /** When the first item is due, or Infinity. */
  get nextMs(): number {
    return (this.#ticks[0] ?? Infinity) * TICK_MS;
  }

  add(item: T, deadlineMs: number): void {
    const tick = Math.ceil(deadlineMs / TICK_MS);
    const bucket = this.#buckets.get(tick);
    if (bucket) return void bucket.push(item);
    this.#buckets.set(tick, [item]);
    let at = this.#ticks.length;
    for (let parent = at - 1 >> 1; at > 0 && this.#ticks[parent] > tick; parent = at - 1 >> 1) {
      this.#ticks[at] = this.#ticks[parent];
      at = parent;
    }
    this.#ticks[at] = tick;
  }

  /** Takes out one item that is due, if there is one. */
  take(nowMs: number): T | undefined {
    if (this.#ticks.length === 0 || this.nextMs > nowMs) return undefined;
    const bucket = this.#buckets.get(this.#ticks[0])!;
    if (bucket.length === 1) this.#dropFirstBucket();
    return bucket.pop();
  }

  #dropFirstBucket(): void {
    const ticks = this.#ticks;
    this.#buckets.delete(ticks[0]);
    const last = ticks.pop()!;
    if (ticks.length === 0) return;
    let at = 0;
    for (let child = 1; child < ticks.length; child = 2 * at + 1) {
      if (child + 1 < ticks.length && ticks[child + 1] < ticks[child]) child++;
      if (ticks[child] >= last) break;
      ticks[at] = ticks[child];
      at = child;
    }
    ticks[at] = last;
  }
}
