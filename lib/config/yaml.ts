import { UserError } from "../errors.ts";
import { asQuoted, isSingle } from "./decode.ts";
import { parseSource, unmarked, type YamlOptions } from "./yaml_source.ts";

// Aliases can expand a small file exponentially, so the expanded result has limits of its own.
const MOST_VALUES = 1_000_000;
const MOST_CHARS = 16 << 20;
const MOST_DEPTH = 64;

// What is left of those limits, and how to read a scalar.
interface Walk {
  values: number;
  chars: number;
  scalar(text: string): unknown;
}

/**
 * Reads the first document into strings, nulls, arrays and objects, with aliases and `<<` merges
 * expanded. Scalars stay text, so a 64-bit id or an all-digit key survives for the decoder.
 */
export function parseYaml(text: string, options: YamlOptions = {}): unknown {
  const scalar = options.keepsQuotedNulls ? boxedIfQuoted : unmarked;
  return expand(parseSource(text, options), { values: MOST_VALUES, chars: MOST_CHARS, scalar }, 0);
}

// An unquoted null has a mark, so one without a mark was quoted.
function boxedIfQuoted(text: string): unknown {
  return text === unmarked(text) ? asQuoted(text) : unmarked(text);
}

function expand(node: unknown, walk: Walk, depth: number): unknown {
  if (depth > MOST_DEPTH) throw new UserError(`YAML is nested deeper than ${MOST_DEPTH} levels`);
  if (typeof node === "string") walk.chars -= node.length;
  if (--walk.values < 0 || walk.chars < 0) {
    throw new UserError("YAML expands past the limit of 1,000,000 values or 16 MiB of text");
  }
  if (typeof node === "string") return walk.scalar(node);
  if (typeof node !== "object" || node === null) return node ?? null;
  if (Array.isArray(node)) return node.map((item): unknown => expand(item, walk, depth + 1));

  const mapping: Record<string, unknown> = Object.create(null);
  let merged: unknown[] = [];
  for (const [marked, value] of Object.entries(node)) {
    const key = unmarked(marked);
    walk.chars -= key.length;
    if (key === "<<") merged = [expand(value, walk, depth + 1)].flat();
    else mapping[key] = expand(value, walk, depth + 1);
  }
  for (const source of merged) {
    if (isSingle(source) || source === null || Array.isArray(source)) {
      throw new UserError("invalid YAML: << takes a mapping or a list of mappings");
    }
    for (const [key, value] of Object.entries(source as object)) {
      if (!(key in mapping)) mapping[key] = value;
    }
  }
  return mapping;
}
