import type { Command, Invocation } from "../../cli/command.ts";
import { print } from "../../os/files/streams.ts";
import { generateKeyHex } from "../../protocol/key.ts";

/** The commands that make keys. */
export const KEY_COMMANDS: readonly Command[] = [{
  name: "genpsk",
  summary: "Print a new random key",
  run: (): Promise<void> => print(`${generateKeyHex()}\n`),
}, {
  name: "hostkey",
  summary: "Print the key of one host, derived from a master key",
  flags: [
    { name: "master-key-file", value: "FILE", help: "derive from the first key in this file" },
    { name: "group", short: "g", value: "GROUP", help: "the group's name or number" },
    { name: "address", short: "a", value: "IP", help: "the address that the host announces" },
  ],
  async run(flags: Invocation): Promise<void> {
    await (await import("./hostkey.ts")).printHostKey(flags);
  },
}];
