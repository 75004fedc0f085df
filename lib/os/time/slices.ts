// Work on large lists in slices, so that sockets are served in between.

// A busy runtime may look at its sockets only once in 61 turns, so a turn must be short.
const SLICE_ITEMS = 256;

/** Lets the event loop take a turn. */
export function breathe(): Promise<void> {
  return new Promise((resolve: () => void): void => void setImmediate(resolve));
}

/** Hands over a list slice by slice. A short list goes in one, with no wait. */
export async function inSlices<T>(items: readonly T[], take: (slice: T[]) => void): Promise<void> {
  for (let start = 0; start < items.length; start += SLICE_ITEMS) {
    if (start > 0) await breathe();
    take(items.slice(start, start + SLICE_ITEMS));
  }
}

/** A sorted copy, by merge sort. Keys must not change meanwhile. */
export async function sortedByKey<T extends { readonly key: string }>(items: T[]): Promise<T[]> {
  if (items.length <= SLICE_ITEMS) return items.toSorted((a, b): number => a.key < b.key ? -1 : 1);
  const left = await sortedByKey(items.slice(0, items.length >> 1));
  await breathe();
  const right = await sortedByKey(items.slice(items.length >> 1));
  const merged: T[] = [];
  for (let l = 0, r = 0; merged.length < items.length;) {
    const takeLeft = r === right.length || (l < left.length && left[l].key < right[r].key);
    merged.push(takeLeft ? left[l++] : right[r++]);
    if (merged.length % (16 * SLICE_ITEMS) === 0) await breathe();
  }
  return merged;
}
