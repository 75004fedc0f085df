// Ruby's literals, read into what YAML gives: every scalar is text, and nil is null.
import type { Scanner } from "./scanner.ts";

/** A literal. A regex is the text that Ruby's `to_s` gives for it, such as `(?i-mx:ok)`. */
export type Value = string | null | Value[] | { [key: string]: Value };

const MOST_DEPTH = 32;
const CLOSERS: Readonly<Record<string, string>> = { "(": ")", "[": "]", "{": "}", "<": ">" };
const ESCAPES: Readonly<Record<string, string>> = {
  a: "\x07",
  b: "\b",
  e: "\x1b",
  f: "\f",
  n: "\n",
  r: "\r",
  s: " ",
  t: "\t",
  v: "\v",
  "\n": "",
};
const NUMBER = /[+-]?(0[xob][\da-f_]+|\d[\d_]*(\.\d[\d_]*)?(e[+-]?\d+)?)(?![\w.])/iy;

/**
 * Reads comma-separated values, and consumes `closer` if there is one. Pairs, written `key: value`
 * or `key => value`, are gathered into one final hash.
 */
export function readValues(scanner: Scanner, closer?: string, depth: number = 0): Value[] {
  if (depth > MOST_DEPTH) scanner.fail(`values are nested deeper than ${MOST_DEPTH} levels`);
  const ending = closer === undefined ? undefined : new RegExp(`\\${closer}`, "y");
  const values: Value[] = [];
  let pairs: Record<string, Value> | undefined;
  do {
    scanner.skipLines();
    if (ending && scanner.sees(ending)) break;
    const label = scanner.take(/([a-z_]\w*):(?!:)/iy)?.[1];
    const value = label ?? readValue(scanner, depth);
    if (label !== undefined || scanner.takeExactly(/(?<=["']):/y) || scanner.take(/=>/y)) {
      if (typeof value !== "string") scanner.fail("expected a symbol or a string as a key");
      if (!pairs) values.push(pairs = Object.create(null) as Record<string, Value>);
      scanner.skipLines();
      pairs[value] = readValue(scanner, depth);
    } else if (pairs || closer === "}") scanner.unexpected("`=>`");
    else values.push(value);
  } while (scanner.take(/,/y));
  if (ending) {
    scanner.skipLines();
    scanner.expect(ending, `\`,\` or \`${closer}\``);
  }
  return values;
}

function readValue(scanner: Scanner, depth: number): Value {
  if (scanner.take(/\[/y)) return readValues(scanner, "]", depth + 1);
  if (scanner.take(/\{/y)) return readValues(scanner, "}", depth + 1)[0] ?? Object.create(null);
  if (scanner.take(/nil\b/y)) return null;
  const word = scanner.take(/(true|false)\b|:([\p{L}_][\p{L}\w]*[?!]?)/uy);
  if (word) return word[1] ?? word[2];
  const number = scanner.take(NUMBER)?.[0];
  if (number !== undefined) return decimal(scanner, number);

  const heredoc = scanner.take(/<<([-~]?)(["']?)(\w+)\2/y);
  let value = heredoc ? readHeredoc(scanner, heredoc) : readQuoted(scanner);
  // Ruby concatenates adjacent string literals.
  while (typeof value === "string" && scanner.sees(/["']/y)) value += readQuoted(scanner);
  scanner.takeExactly(/\.freeze\b/y);
  return value;
}

function readHeredoc(scanner: Scanner, [, style, quote, name]: string[]): string {
  let lines = scanner.takeLinesBelow((line): boolean => (style ? line.trim() : line) === name) ??
    scanner.fail("this here document is never closed");
  if (style === "~") {
    const indent = lines.map((line): number => line.search(/[^ \t]/))
      .reduce((least, width): number => width < 0 ? least : Math.min(least, width), Infinity);
    lines = lines.map((line): string => line.slice(indent));
  }
  const pieces = lines.map((line): string => `${line}\n`).join("").match(/\\?./gsu) ?? [];
  refuseUndecoded(scanner, pieces);
  if (quote === "'") return pieces.join("");
  refuseInterpolation(scanner, pieces, scanner.where);
  return interpreted(scanner, pieces);
}

function readQuoted(scanner: Scanner): string | string[] {
  const [, quote, kind, bracket] = scanner.expect(
    /:?(["'])|\/|%([qQrwWi]?)([^\w\s])/y,
    "a plain value",
  );
  const opener = quote ?? bracket ?? "/";
  const { where } = scanner;
  const pieces = readDelimited(scanner, opener);
  refuseUndecoded(scanner, pieces);
  const verbatim = (piece: string): string =>
    [`\\${opener}`, `\\${CLOSERS[opener] ?? opener}`, "\\\\"].includes(piece) ? piece[1] : piece;
  if (quote === "'" || kind === "q") return pieces.map(verbatim).join("");
  if (kind === "w" || kind === "i") return words(pieces.map(verbatim));

  refuseInterpolation(scanner, pieces, where);
  if (kind === "W") return words(pieces).map((word): string => interpreted(scanner, [word]));
  if (kind === "r" || (quote ?? bracket) === undefined) return regex(scanner, pieces);
  return interpreted(scanner, pieces);
}

function decimal(scanner: Scanner, text: string): string {
  const digits = text.replace(/^[+-]|_/g, "").replace(/^0(\d+)$/, "0o$1");
  if (Number.isNaN(Number(digits))) scanner.fail(`${text} is not a number`);
  return (text.startsWith("-") ? "-" : "") + (/^0[xob]/i.test(digits) ? BigInt(digits) : digits);
}

// Gives each character, or backslash and character, up to the delimiter that closes `opener`.
function readDelimited(scanner: Scanner, opener: string): string[] {
  const { where } = scanner;
  const closer = CLOSERS[opener] ?? opener;
  const pieces: string[] = [];
  for (let open = 1;;) {
    const piece = scanner.takeExactly(/\\?./suy)?.[0] ??
      scanner.fail(`this ${opener} is never closed`, where);
    if (piece === closer && --open === 0) return pieces;
    if (piece === opener) open++;
    pieces.push(piece);
  }
}

function refuseInterpolation(scanner: Scanner, pieces: string[], where: string): void {
  const starts = (piece: string, i: number): boolean =>
    piece === "#" && /^(\{|[$@][\w@]|\$[$!?*])/.test(pieces.slice(i + 1, i + 3).join(""));
  if (pieces.some(starts)) scanner.refuseCode("interpolation is not supported", where);
}

// Bytes that are not UTF-8 do no harm in a comment, but would change a path or a command.
function refuseUndecoded(scanner: Scanner, pieces: string[]): void {
  if (pieces.some((piece): boolean => piece.endsWith("\ufffd"))) {
    scanner.fail("this value is not valid UTF-8: save the file as UTF-8");
  }
}

function words(pieces: string[]): string[] {
  const found = [""];
  for (const piece of pieces) {
    if (/^[ \t-\r]$/.test(piece)) found.push("");
    else found[found.length - 1] += piece.replace(/^\\(?=[ \t-\r])/, "");
  }
  return found.filter((word): boolean => word !== "");
}

function regex(scanner: Scanner, pieces: string[]): string {
  const given = scanner.takeExactly(/[a-z]*/y)?.[0] ?? "";
  if (/[^imxonu]/.test(given)) scanner.fail(`expected regex flags among i, m and x, not ${given}`);
  const flags = (wanted: boolean): string =>
    [..."mix"].filter((flag): boolean => given.includes(flag) === wanted).join("");
  const source = pieces.filter((piece): boolean => piece !== "\\\n").join("");
  const endsInComment = given.includes("x") && /#[^\n]*$/.test(source);
  return `(?${flags(true)}${flags(false) && "-"}${flags(false)}:${source}${
    endsInComment ? "\n" : ""
  })`;
}

function interpreted(scanner: Scanner, pieces: string[]): string {
  return pieces.join("").replace(
    /((?:\\x\p{AHex}{1,2}|\\[0-7]{1,3})+)|\\u(\p{AHex}{4}|\{\p{AHex}{1,5}\})|\\(.)/gsu,
    (_, bytes?: string, code?: string, char: string = ""): string => {
      if (code) return String.fromCodePoint(parseInt(code.replace("{", ""), 16));
      if (/[cCMux]/.test(char)) scanner.fail(`this use of \\${char} is not supported`);
      if (!bytes) return ESCAPES[char] ?? char;
      const values = bytes.split("\\").slice(1)
        .map((byte): number => Number(byte.startsWith("x") ? `0${byte}` : `0o${byte}`));
      try {
        return new TextDecoder("utf-8", { fatal: true }).decode(Uint8Array.from(values));
      } catch {
        return scanner.fail("these escapes do not spell UTF-8 text");
      }
    },
  );
}
