/** A compiled template. */
export interface Template {
  readonly file: string;
  readonly text: string;
  /** A function of `it`. Before each tag's code, a comment such as `//@3` gives the tag's line. */
  readonly code: string;
}

/** What stack traces call the code. */
export const SCRIPT_NAME = "rgap-template";

/** Prefixes an error message with the template's file and, if the stack shows it, the line. */
export function failureOf({ file, code }: Template, message: string, stack: string = ""): string {
  // Skip frames on the script's first line, which holds only our wrapper code.
  const at = Number(new RegExp(`${SCRIPT_NAME}:(?!1:)(\\d+):`).exec(stack)?.[1] ?? 0);
  const lines = code.split("\n", at);
  const tag = lines.findLastIndex((line): boolean => /^\/\/@\d+$/.test(line));
  const line = tag < 0 ? "" : `:${Number(lines[tag].slice(3)) + at - tag - 2}`;
  return `${file}${line}: ${message.split("\n", 1)[0].slice(0, 300)}`;
}
