import type { Command } from "../../cli/command.ts";
import { print } from "../../os/streams.ts";
import { generateKeyHex } from "../../protocol/key.ts";

/** The commands that make keys. */
export const KEY_COMMANDS: readonly Command[] = [{
  name: "genpsk",
  summary: "Print a new random key",
  run: (): Promise<void> => print(`${generateKeyHex()}\n`),
}];
