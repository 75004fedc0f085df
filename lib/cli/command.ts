/** One flag of a command. */
export interface Flag {
  /** The long name, without its dashes. */
  readonly name: string;
  /** The one-letter name. */
  readonly short?: string;
  /** What help calls the value, such as `FILE`. Without one the flag is a switch. */
  readonly value?: string;
  /** An environment variable that is read when the flag is not given. */
  readonly env?: string;
  /** Used when neither the flag nor its variable is given. */
  readonly default?: string;
  readonly help: string;
}

/** What the user gave a command. */
export interface Invocation {
  /** The words that are not flags. */
  readonly operands: readonly string[];
  /** How many operands came before `--`, if that was typed. */
  readonly dashesAt?: number;
  /** Whether the flag itself was on the command line and, for a switch, not set to false. */
  has(name: string): boolean;
  /** The flag's last value, else its variable, else its default. */
  text(name: string): string | undefined;
  /** As `text`, through a parser whose errors get the name of the flag or variable. */
  get<T>(name: string, parse: (text: string) => T): T | undefined;
  /** As `get`, for every time that the flag was given. */
  all<T>(name: string, parse: (text: string) => T): T[];
}

/** A program or one of its subcommands: the table behind parsing, help and completions. */
export interface Command {
  readonly name: string;
  /** One line, for lists of commands and the top of help. */
  readonly summary: string;
  /** More text for the end of help. */
  readonly details?: string;
  /** Operands as help shows them; their count is checked. `[X]` is optional, `X...` repeats. */
  readonly operands?: string;
  /** A command's flags also apply to its subcommands. */
  readonly flags?: readonly Flag[];
  /** Stops the subcommands from inheriting this command's flags. */
  readonly keepsFlags?: boolean;
  readonly commands?: readonly Command[];
  /** Does the work, and may return an exit status. Without it, a subcommand is required. */
  run?(invocation: Invocation): Promise<number | void> | number | void;
}

const HELP: Flag = { name: "help", short: "h", help: "show this help" };

/** Like `--help`, this flag prints its answer, and the command is not run. */
export const VERSION_FLAG: Flag = { name: "version", help: "print the version" };

/** The flags that apply to the last command of a path that starts at the program. */
export function flagsOf(path: readonly Command[]): Flag[] {
  const givers = path.toReversed().filter((command, i): boolean => i === 0 || !command.keepsFlags);
  return [...givers.flatMap((command): readonly Flag[] => command.flags ?? []), HELP];
}

/** The words that name the last command of a path, such as `rgap agent`. */
export function nameOf(path: readonly Command[]): string {
  return path.map((command): string => command.name).join(" ");
}

/** A path, and then the path of every command below it. */
export function pathsUnder(path: readonly Command[]): (readonly Command[])[] {
  const commands = path.at(-1)?.commands ?? [];
  return [path, ...commands.flatMap((command) => pathsUnder([...path, command]))];
}

/** Whether `--version` was given to a command that takes it. */
export function asksForVersion(path: readonly Command[], invocation: Invocation): boolean {
  return flagsOf(path).includes(VERSION_FLAG) && invocation.has("version");
}
