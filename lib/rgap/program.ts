import type { Command } from "../cli/command.ts";
import { completionScript } from "../cli/completion.ts";
import { helpText } from "../cli/help.ts";
import { subcommand } from "../cli/parse.ts";
import { print } from "../os/streams.ts";
import { VERSION } from "../version.ts";
import { AGENT_COMMANDS } from "./agent/command_table.ts";
import { LOG_PREFIX } from "./common_flags.ts";
import { KEY_COMMANDS } from "./keys/command_table.ts";
import { listenerCommands } from "./listener/command_table.ts";
import { MEMBERS_COMMANDS } from "./members/command_table.ts";
import type { OutputPlugin } from "./output.ts";

/** The command table of `rgap`. A command's code, and the outputs, load only when it runs. */
export function rgapProgram(loadOutputs: () => Promise<readonly OutputPlugin[]>): Command {
  const program: Command = {
    name: "rgap",
    summary: "Service discovery for load-balanced fleets, over signed UDP",
    flags: [LOG_PREFIX],
    commands: [
      ...AGENT_COMMANDS,
      ...listenerCommands(loadOutputs),
      ...MEMBERS_COMMANDS,
      ...KEY_COMMANDS,
      {
        name: "version",
        summary: "Print the version",
        run: (): Promise<void> => print(`${VERSION}\n`),
      },
      {
        name: "completion",
        summary: "Print a completion script for a shell",
        operands: "bash|zsh|fish",
        run: ({ operands }): Promise<void> => print(completionScript(program, operands[0])),
      },
      {
        name: "help",
        summary: "Show help for a command",
        operands: "[COMMAND]",
        run: ({ operands }): Promise<void> =>
          print(
            helpText([program, ...operands.map((name): Command => subcommand([program], name))]),
          ),
      },
    ],
  };
  return program;
}
