// The filters that the http output's routes and `rgap members` share.
import { quote, UserError } from "../../errors.ts";
import { type Labels, splitLabel } from "../../protocol/fields.ts";

/** Reads labels from texts of the form `key=value` or `key=value,key=value`. */
export function parseLabels(texts: readonly string[]): Labels {
  const labels = new Map<string, string>();
  for (const text of texts.flatMap((text): string[] => text.split(","))) {
    const label = splitLabel(text.trim());
    if (!label) {
      throw new UserError(`expected key=value, of letters, digits and . _ -, not ${quote(text)}`);
    }
    const [key, value] = label;
    if (labels.getOrInsert(key, value) !== value) {
      throw new UserError(`${quote(key)} is given two values, and no member can have both`);
    }
  }
  return Object.fromEntries(labels);
}
