import { VERSION } from "../version.ts";
import { type Command, type Flag, nameOf, pathsUnder } from "./command.ts";
import { flagMeaning, usageOf } from "./help.ts";

/** The manual page of a program, in roff, with a section for each of its commands. */
export function manPage(program: Command): string {
  const [, ...paths] = pathsUnder([program]);
  const lines = [
    `.TH ${escape(program.name.toUpperCase())} 1 "" "rgap ${VERSION}" "User Commands"`,
    // No hyphenation or justification, so that flags and paths can be copied from the page.
    ".nh",
    ".ad l",
    ".SH NAME",
    `${escape(program.name)} \\- ${escape(program.summary)}`,
    ".SH SYNOPSIS",
    `.B ${escape(usageOf([program]))}`,
    ...program.details ? [".SH DESCRIPTION", ...prose(program.details).slice(1)] : [],
    ".SH OPTIONS",
    ...(program.flags ?? []).flatMap(flagEntry),
    ...flagEntry({ name: "help", short: "h", help: "show the help of any command" }),
    ".SH COMMANDS",
    ...paths.flatMap(commandSection),
    ".SH SEE ALSO",
    "The full manual is in /usr/share/doc/rgap, starting with README.md.",
  ];
  return `${lines.join("\n")}\n`;
}

function commandSection(path: readonly Command[]): string[] {
  const { summary, details, flags = [] } = path[path.length - 1];
  return [
    `.SS ${escape(nameOf(path))}`,
    `.B ${escape(usageOf(path))}`,
    ...prose(`${summary}.`),
    ...prose(details ?? ""),
    ...flags.flatMap(flagEntry),
  ];
}

function flagEntry(flag: Flag): string[] {
  const names = [flag.short && `-${flag.short}`, `--${flag.name}`].filter(Boolean)
    .map((name): string => `\\fB${escape(name!)}\\fR`).join(", ");
  const value = flag.value ? ` \\fI${escape(flag.value)}\\fR` : "";
  return [".TP", names + value, escape(flagMeaning(flag))];
}

// Help text is laid out for a terminal: an indented line is a table's row or an example.
function prose(text: string): string[] {
  return text.split(/\n{2,}/).filter(Boolean).flatMap((paragraph): string[] => [
    ".PP",
    ...paragraph.split("\n").flatMap((line): string[] => {
      const [, term, meaning] = /^ +(\S.*?) {2,}(\S.*)$/.exec(line) ?? [];
      if (term) return [".TP", `\\fB${escape(term)}\\fR`, escape(meaning)];
      return line.startsWith(" ") ? [".br", escape(line), ".br"] : [escape(line)];
    }),
  ]);
}

const ESCAPES: Readonly<Record<string, string>> = {
  "\\": "\\e",
  "-": "\\-",
  '"': "\\(dq",
  "'": "\\(aq",
  "`": "\\(ga",
};

function escape(text: string): string {
  return text
    .replace(/[\\\-"'`]/g, (char): string => ESCAPES[char])
    .replace(/[^ -~]/gu, (char): string => {
      return `\\[u${char.codePointAt(0)!.toString(16).toUpperCase().padStart(4, "0")}]`;
    })
    .replace(/^\./, "\\&.");
}
