import type { Command, Flag, Invocation } from "../../cli/command.ts";
import { logOf } from "../common_flags.ts";
import type { OutputPlugin } from "../output.ts";

const CONFIG: Flag = {
  name: "config",
  short: "c",
  value: "FILE",
  default: "rgap.yaml",
  help: "the config",
};

/** The commands that read a listener's config. */
export function listenerCommands(loadOutputs: () => Promise<readonly OutputPlugin[]>): Command[] {
  return [{
    name: "listener",
    summary: "Keep track of groups, and feed them to outputs",
    details: "SIGHUP reloads the config and its key files.",
    flags: [CONFIG],
    async run(flags: Invocation): Promise<void> {
      const { runListener } = await import("./command.ts");
      await runListener(flags.text("config")!, await loadOutputs(), logOf(flags));
    },
  }, {
    name: "check",
    summary: "Check a listener's or an agent's config, and bind nothing",
    flags: [CONFIG, { name: "strict", help: "fail on warnings too" }],
    async run(flags: Invocation): Promise<void> {
      const { checkConfig } = await import("../check.ts");
      await checkConfig(
        flags.text("config")!,
        await loadOutputs(),
        logOf(flags),
        flags.has("strict"),
      );
    },
  }];
}
