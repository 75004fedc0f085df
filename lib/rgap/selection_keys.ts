import * as decode from "../config/decode.ts";
import type { Labels } from "../protocol/fields.ts";
import { isName } from "../protocol/text.ts";

const EXPECTED = "expected letters, digits and . _ -";

/** A mapping of labels. An absent one is empty. */
export function decodeLabels(value: unknown, path: string): Labels {
  const labels = decode.dictionary(decode.text)(value, path);
  for (const [key, text] of labels) {
    if (!isName(key) || !isName(text)) decode.fail(decode.keyPath(path, key), EXPECTED);
  }
  return Object.fromEntries(labels);
}

/** The `match` and `prefer` keys. Spread into a mapping's decoder, they make it a `Selection`. */
export const SELECTION = { match: decodeLabels, prefer: decodeLabels };
