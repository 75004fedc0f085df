// Ruby's regular expressions, rewritten as JavaScript ones that match the same texts.
import { shortenWords, UserError } from "../../errors.ts";
import { timedMatch } from "./timed_match.ts";

const SPACE = "\\t-\\r ";
const ANCHORS: Readonly<Record<string, string>> = {
  "^": "(?:^|(?<=\\n)(?!$))",
  "$": "(?=\\n|$)",
  "\\A": "^",
  "\\G": "^",
  "\\z": "$",
  "\\Z": "(?=\\n?$)",
  "\\b": "\\b",
  "\\B": "\\B",
  "\\R": "(?:\\r\\n|(?!\\r\\n)[\\n-\\r\\x85\\u2028\\u2029])",
};
const ESCAPES: Readonly<Record<string, string>> = {
  ...Object.fromEntries([..."dDwWnrtfv"].map((char): string[] => [char, `\\${char}`])),
  s: `[${SPACE}]`,
  S: `[^${SPACE}]`,
  h: "[0-9a-fA-F]",
  H: "[^0-9a-fA-F]",
  a: "\\x07",
  b: "\\x08",
  e: "\\x1b",
};
const NAMED_SETS: ReadonlyMap<string, string> = new Map(Object.entries({
  alnum: "\\p{Alphabetic}\\p{Nd}",
  alpha: "\\p{Alphabetic}",
  ascii: "\\p{ASCII}",
  blank: "\\p{Zs}\\t",
  cntrl: "\\p{Cc}",
  digit: "\\p{Nd}",
  graph: "[^\\p{White_Space}\\p{Cc}\\p{Cn}]",
  lower: "\\p{Lowercase}",
  print: "[^\\p{Cc}\\p{Cn}]",
  punct: "\\p{P}$+<=>^`\\|~",
  space: "\\p{White_Space}",
  upper: "\\p{Uppercase}",
  word: "\\p{Alphabetic}\\p{M}\\p{Nd}\\p{Pc}",
  xdigit: "0-9a-fA-F",
}));
const MOST_DEPTH = 64;
// V8's regex compiler follows every path through a run of alternatives, which can take for ever and
// cannot be interrupted. It stops at a backreference, so past this many paths we insert one, marked
// by STOP. It refers to an empty group at the end of the regex, so it matches the empty string.
const MOST_PATHS = 64;
const STOP = "\0";

/** Compiles a Ruby regex. Throws a {@link UserError} if it cannot be translated faithfully. */
export function compileRubyRegex(source: string): RegExp {
  const translated = new Translation(source).group("", 0);
  try {
    let regex = new RegExp(translated.replaceAll(STOP, ""), "v");
    if (translated.includes(STOP)) {
      regex = new RegExp(`(?:${translated.split(STOP).join("\\k<$>")})(?<$>)`, "v");
    }
    // V8 compiles at the first use, and only then finds a pattern too large.
    timedMatch(regex, "");
    return regex;
  } catch (error) {
    return refuse((error as Error).message.replace(/^.*: /s, "").toLowerCase());
  }
}

function refuse(problem: string): never {
  throw new UserError(`cannot use this regex: ${shortenWords(problem)}`);
}

function literal(char: string): string {
  return /\w/.test(char) ? char : `\\u{${char.codePointAt(0)?.toString(16)}}`;
}

class Translation {
  #rest: string;
  #paths = 1;

  constructor(source: string) {
    this.#rest = source;
  }

  /** Translates up to the `)` that ends a group, or at depth 0 to the end. */
  group(flags: string, depth: number, closed: boolean = depth > 0): string {
    if (depth > MOST_DEPTH) refuse("it is nested too deeply");
    const pathsIn = this.#paths;
    let result = "", pathsOut = 0, pathsBeforeTerm = pathsIn;
    while (this.#rest !== "" && !this.#rest.startsWith(")")) {
      if (this.#take(/^\(\?#[^)]*\)/)) continue;
      if (flags.includes("x") && this.#take(/^([ \t\n\r\f]+|#.*)/)) continue;
      const repeat = this.#repeat();
      if (repeat) {
        // The term may be skipped, and V8 unrolls up to three repeats of its choices.
        const isUnrolled = !"?*".includes(repeat) && this.#paths > pathsBeforeTerm;
        this.#paths = (this.#paths + pathsBeforeTerm) ** (isUnrolled ? 3 : 1);
        result += repeat;
      } else if (this.#take(/^\|/)) {
        pathsOut += this.#paths;
        this.#paths = pathsIn;
        result += "|";
      } else {
        result += this.#stop();
        pathsBeforeTerm = this.#paths;
        result += this.#term(flags, depth);
      }
    }
    if (closed ? !this.#take(/^\)/) : depth === 0 && this.#rest !== "") {
      refuse("its parentheses do not pair up");
    }
    this.#paths += pathsOut;
    return this.#paths > MOST_PATHS ? `(?:${result})${this.#stop()}` : result;
  }

  #stop(): string {
    if (this.#paths <= MOST_PATHS) return "";
    this.#paths = 1;
    return STOP;
  }

  #repeat(): string | undefined {
    const foreign = this.#take(/^([*+?]\+|\{\d+\}\?)/);
    if (foreign) refuse(`${foreign[0]} is not supported`);
    return this.#take(/^([*+?]|\{(\d+(,\d*)?|,\d+)\})/)?.[0].replace("{,", "{0,");
  }

  #term(flags: string, depth: number): string {
    const options = this.#take(/^\(\?(?=[imx-])([imx]*)(?:-([imx]*))?([:)])/);
    if (options) {
      const [, on, off = "", ending] = options;
      const inner = [...flags + on].filter((flag): boolean => !off.includes(flag)).join("");
      const body = this.group(inner, depth + 1, ending === ":");
      return `(?${inner.includes("i") ? "i" : "-i"}:${body})`;
    }
    const opening = this.#take(/^\((\?(:|=|!|<=|<!|<\w+>)|(?!\?))/);
    if (opening) {
      const pathsAround = /[=!]/.test(opening[0]) ? this.#paths : 0;
      const body = this.group(flags, depth + 1);
      this.#paths += pathsAround;
      return `${opening[0]}${body})`;
    }
    const foreign = this.#take(/^\(\?.?/s);
    if (foreign) refuse(`${foreign[0]} is not supported`);
    const reference = this.#take(/^(\\[1-9](?!\d)|\\k<\w+>)/);
    if (reference) return reference[0];
    const anchor = this.#take(/^([$^]|\\[AGzZbBR])/);
    if (anchor) {
      this.#paths *= 2;
      return `(?:${ANCHORS[anchor[0]]})`;
    }
    if (this.#take(/^\./)) return flags.includes("m") ? "[\\s\\S]" : "[^\\n]";
    return this.#item(depth);
  }

  // Translates syntax that means the same inside and outside a character class.
  #item(depth: number): string {
    const set = this.#take(/^\[(\^?)/);
    if (set) return `[${set[1]}${this.#setBody(depth + 1)}]`;
    const property = this.#take(/^\\([pP])\{(\^?)(\w+)\}/);
    if (property) {
      const [, letter, caret, name] = property;
      const negation = (letter === "P") === (caret === "") ? "^" : "";
      return `[${negation}${NAMED_SETS.get(name.toLowerCase()) ?? `\\p{${name}}`}]`;
    }
    const hex = this.#take(/^\\(?:x([0-7]?\p{AHex})(?!(?<=x.)\p{AHex})|u(\p{AHex}{4}))/u) ??
      this.#take(/^\\u\{(\p{AHex}+)\}/u);
    if (hex) return `\\u{${hex[1] ?? hex[2]}}`;
    const octal = this.#take(/^\\(0[0-7]{0,2}|1[0-7]{2})/);
    if (octal) return literal(String.fromCharCode(parseInt(octal[1], 8)));
    const [, backslash, char] = this.#take(/^(\\|(?!\\))(.)/su) ??
      refuse("it ends too early");
    if (backslash && /[\dcCgkKMpPuxX]/.test(char)) refuse(`this use of \\${char} is not supported`);
    return backslash && ESCAPES[char] || literal(char);
  }

  #setBody(depth: number): string {
    if (depth > MOST_DEPTH) refuse("it is nested too deeply");
    const operands = [""];
    for (let first = true; first || !this.#take(/^\]/); first = false) {
      if (this.#take(/^&&/)) operands.push("");
      else operands[operands.length - 1] += this.#setMember(depth);
    }
    return operands.length === 1 ? operands[0] : `[${operands.join("]&&[")}]`;
  }

  #setMember(depth: number): string {
    const posix = this.#take(/^\[:(\^?)([a-z]+):\]/);
    if (posix) {
      return `[${posix[1]}${NAMED_SETS.get(posix[2]) ?? refuse(`${posix[0]} is unknown`)}]`;
    }
    const first = this.#item(depth);
    const isSet = /^(\[|\\[dDwW])/.test(first);
    return !isSet && this.#take(/^-(?!\]|&&)/) ? `${first}-${this.#item(depth)}` : first;
  }

  #take(pattern: RegExp): RegExpExecArray | null {
    const match = pattern.exec(this.#rest);
    if (match) this.#rest = this.#rest.slice(match[0].length);
    return match;
  }
}
