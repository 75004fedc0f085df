import { type Command, type Flag, flagsOf, nameOf } from "./command.ts";

/** The help page of the last command of a path that starts at the program. */
export function helpText(path: readonly Command[]): string {
  const command = path[path.length - 1];
  const commands = command.commands?.map((sub): Row => [sub.name, sub.summary]);
  const sections = [
    command.summary,
    `Usage: ${usageOf(path)}`,
    commands && `Commands:\n${columns(commands)}`,
    `Flags:\n${columns(flagsOf(path).map(flagRow))}`,
    command.details,
  ];
  return `${sections.filter(Boolean).join("\n\n")}\n`;
}

/** How the last command of a path is called, in one line. */
export function usageOf(path: readonly Command[]): string {
  const command = path[path.length - 1];
  const subcommand = command.commands && (command.run ? "[COMMAND]" : "COMMAND");
  return [nameOf(path), subcommand, "[FLAGS]", command.operands].filter(Boolean).join(" ");
}

/** What a flag is for, with its variable and its default. */
export function flagMeaning(flag: Flag): string {
  const notes = [flag.env && `or ${flag.env}`, flag.default && `default "${flag.default}"`]
    .filter(Boolean).join("; ");
  return notes ? `${flag.help} (${notes})` : flag.help;
}

type Row = [name: string, meaning: string];

function flagRow(flag: Flag): Row {
  const short = flag.short ? `-${flag.short}, ` : "    ";
  return [`${short}--${flag.name}${flag.value ? ` ${flag.value}` : ""}`, flagMeaning(flag)];
}

function columns(rows: readonly Row[]): string {
  const width = Math.max(...rows.map(([name]): number => name.length));
  return rows.map(([name, meaning]): string => `  ${name.padEnd(width)}  ${meaning}`).join("\n");
}
