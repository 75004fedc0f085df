import type { Command, Invocation } from "../../cli/command.ts";
import type { OutputPlugin } from "../output.ts";

/** The command that previews a template. */
export function renderCommands(loadOutputs: () => Promise<readonly OutputPlugin[]>): Command[] {
  return [{
    name: "render",
    summary: "Print what a template output would write now",
    details: "The members come from the running listener. FILENAME picks one of several templates.",
    operands: "[FILENAME]",
    flags: [
      {
        name: "config",
        short: "c",
        value: "FILE",
        default: "rgap.yaml",
        help: "the listener's config",
      },
      {
        name: "url",
        value: "URL",
        help: "the listener's http output, if not the one in the config",
      },
    ],
    async run(flags: Invocation): Promise<void> {
      const { render } = await import("./command.ts");
      await render(flags, await loadOutputs());
    },
  }];
}
