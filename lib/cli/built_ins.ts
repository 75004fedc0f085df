import { print } from "../os/files/streams.ts";
import { VERSION } from "../version.ts";
import { type Command, VERSION_FLAG } from "./command.ts";
import { completionScript } from "./completion.ts";
import { helpText } from "./help.ts";
import { manPage } from "./man.ts";
import { subcommand } from "./parse.ts";

/** Adds what every program has: `--version`, `version`, `completion`, `man` and `help`. */
export function withBuiltIns(own: Command): Command {
  // A program that takes operands can have no subcommands, since its first word is an operand.
  if (own.operands) return { ...own, flags: [...own.flags ?? [], VERSION_FLAG] };
  const builtIns: Command[] = [{
    name: "version",
    summary: "Print the version",
    run: (): Promise<void> => print(`${VERSION}\n`),
  }, {
    name: "completion",
    summary: "Print a completion script for a shell",
    operands: "bash|zsh|fish",
    run: ({ operands }): Promise<void> => print(completionScript(program, operands[0])),
  }, {
    name: "man",
    summary: "Print the manual page, as roff",
    run: (): Promise<void> => print(manPage(program)),
  }, {
    name: "help",
    summary: "Show help for a command",
    operands: "[COMMAND...]",
    run({ operands }): Promise<void> {
      const path = [program];
      for (const name of operands) path.push(subcommand(path, name));
      return print(helpText(path));
    },
  }];
  const commands = (own.commands ?? []).filter(({ name }): boolean =>
    !builtIns.some((builtIn): boolean => builtIn.name === name)
  );
  const program: Command = {
    ...own,
    flags: [...own.flags ?? [], VERSION_FLAG],
    commands: [...commands, ...builtIns],
  };
  return program;
}
