// YAML that Go's and Ruby's parsers take and ours does not, rewritten so that ours does.
import { parse } from "@std/yaml/parse";
import { maskKeys, UserError } from "../errors.ts";

// From Unicode's private use area. It goes into the source, and `unmarked` takes it out again.
const MARK = "\ue000";
const MOST_REPEATED_KEYS = 20;
// These name a scalar's type, which is the decoder's business.
const TYPE_TAG = /(?<![^\s[{,])!(?:!(?:int|float|bool|null)|ruby\/sym(?:bol)?)(?=\s|$)/g;
const CONTENT = /^[^\S\n]*[^\s#]/m;

/** How to read a file. */
export interface YamlOptions {
  /** Told of what is passed over. */
  readonly warn?: (message: string) => void;
  /** As in Ruby, the last value of a repeated key wins. Otherwise that is an error. */
  readonly lastKeyWins?: boolean;
}

/** Parses a file's first document. Its keys and strings must go through {@link unmarked}. */
export function parseSource(text: string, { warn, lastKeyWins }: YamlOptions): unknown {
  let source = firstDocument(text, warn);
  let tagsHidden = false;
  for (let repeats = 0;;) {
    try {
      return parse(source, { schema: "failsafe" });
    } catch (error) {
      const { reason, line, column } = faultOf(error);
      if (!tagsHidden && reason.includes("unknown tag")) {
        // Where it is a tag, it becomes an anchor that nothing uses. Inside a string it is restored.
        source = source.replace(TYPE_TAG, `&${MARK}$&`);
        tagsHidden = true;
        continue;
      }
      const renamed = lastKeyWins && reason.includes("duplicated") &&
        repeats++ < MOST_REPEATED_KEYS && renameKey(source, line, column, repeats);
      if (!renamed) {
        const place = line ? ` at line ${line}, column ${column}` : "";
        throw new UserError(`invalid YAML${place}: ${unmarked(reason)}`);
      }
      warn?.(`line ${line} repeats a key, whose earlier value is ignored`);
      source = renamed;
    }
  }
}

/** A key or a string as the file has it. */
export function unmarked(text: string): string {
  return text.includes(MARK) ? text.replace(/\ue000\d+\ue000|&\ue000/g, "") : text;
}

// Both originals read no further. A marker in the first column cannot be part of any value.
function firstDocument(text: string, warn: YamlOptions["warn"]): string {
  const markers = /(?<![^\n])(?:---|\.\.\.)(?=\s|$)/g;
  markers.lastIndex = text.search(/^(?!\ufeff?[%#])[^\S\n]*[^\s#]/m) + 2;
  const end = markers.exec(text)?.index;
  if (end === undefined) return text;
  const first = text.slice(0, end);
  if (CONTENT.test(text.slice(end).replace(markers, ""))) {
    warn?.(`only the first YAML document is read, and it ends at line ${first.split("\n").length}`);
  }
  return first;
}

// Only a key that starts its line: inside braces, the parser does not say where the key is.
function renameKey(source: string, line: number, column: number, n: number): string | undefined {
  const lines = source.split("\n");
  const [, indent, quote] = /^( *)(["']?)[\w:<]/.exec(lines[line - 1] ?? "") ?? [];
  if (indent?.length !== column - 1) return undefined;
  const at = indent.length + quote.length;
  lines[line - 1] = `${indent}${quote}${MARK}${n}${MARK}${lines[line - 1].slice(at)}`;
  return lines.join("\n");
}

// The parser's message goes on to quote the source, keys and all: keep the reason and the place.
function faultOf(error: unknown): { reason: string; line: number; column: number } {
  if (error instanceof RangeError) return { reason: "nested too deeply", line: 0, column: 0 };
  const first = String((error as Error).message).split("\n", 1)[0];
  const place = /(?: at line (\d+), column (\d+):?| \((\d+):(\d+)\))$/.exec(first);
  return {
    reason: maskKeys(first.slice(0, place?.index)).slice(0, 120),
    line: Number(place?.[1] ?? place?.[3] ?? 0),
    column: Number(place?.[2] ?? place?.[4] ?? 0),
  };
}
