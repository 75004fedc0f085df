/** A percentage of a weight, up to a cap. Rounding never turns a share that is not zero into 0. */
export function scaleWeight(weight: number, percent: number, most: number): number {
  const exact = weight * percent / 100;
  // Not `=== 0`: a percentage that overflowed to Infinity, times a weight of 0, is NaN.
  return exact > 0 ? Math.min(most, Math.max(1, Math.round(exact))) : 0;
}
