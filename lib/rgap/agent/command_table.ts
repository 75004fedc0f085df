import type { Command, Invocation } from "../../cli/command.ts";
import { logOf } from "../common_flags.ts";
import { AGENT_FLAGS } from "./flags.ts";

/** The commands that run on a backend host. */
export const AGENT_COMMANDS: readonly Command[] = [{
  name: "agent",
  summary: "Announce this host to listeners",
  flags: AGENT_FLAGS,
  async run(flags: Invocation): Promise<number> {
    const { runAgent } = await import("./command.ts");
    return await runAgent(flags, logOf(flags));
  },
}];
