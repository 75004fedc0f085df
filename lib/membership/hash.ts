/** The exclusive upper bound of a hash. */
export const HASH_RANGE: number = 2 ** 30;

/**
 * A 30-bit hash of a member's key: FNV-1a over its UTF-16 code units, then Murmur3's finalizer.
 * Listeners of different releases must agree on it, so it can never change.
 */
export function hashKey(key: string, seed: number = 0): number {
  let hash = 0x811c9dc5 ^ seed;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  hash = Math.imul(hash ^ hash >>> 16, 0x85ebca6b);
  hash = Math.imul(hash ^ hash >>> 13, 0xc2b2ae35);
  return (hash ^ hash >>> 16) >>> 2;
}
