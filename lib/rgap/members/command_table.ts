import type { Command, Invocation } from "../../cli/command.ts";

/** The commands that ask a listener's http output. */
export const MEMBERS_COMMANDS: readonly Command[] = [{
  name: "members",
  summary: "Show a listener's members, from its http output",
  flags: [
    { name: "url", value: "URL", default: "http://127.0.0.1:8271", help: "the http output" },
    { name: "json", help: "print JSON instead of a table" },
    { name: "watch", help: "print again every second" },
  ],
  async run(flags: Invocation): Promise<void> {
    const { showMembers } = await import("./command.ts");
    await showMembers(flags);
  },
}];
