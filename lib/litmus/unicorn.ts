// The Ruby original runs under unicorn, whose config is arbitrary Ruby. Only its `pid` line is
// read, because init scripts rely on that pid file.
import { existsSync } from "node:fs";
import { UserError } from "../errors.ts";
import { readText } from "../os/files/read_text.ts";
import { readValues } from "./ruby/literals.ts";
import { Scanner } from "./ruby/scanner.ts";

const DEFAULT_FILE = "/etc/litmus_unicorn.rb";

/** The pid file that a unicorn config names, and what to tell the user about that config. */
export async function readUnicornConfig(
  named: string | undefined,
): Promise<{ pidFile?: string; notices: string[] }> {
  if (named === undefined && !existsSync(DEFAULT_FILE)) return { notices: [] };
  const file = named ?? DEFAULT_FILE;
  const notices = [`${file} is taken as a unicorn config, of which only pid is used`];
  const lines = (await readText(file, 1 << 20, "lossy")).matchAll(
    /^[ \t]*pid\b[ \t(]*(?![ \t]*=)(.*)/gm,
  );
  const argument = [...lines].at(-1)?.[1];
  if (argument === undefined) return { notices };
  try {
    const scanner = new Scanner(argument, file);
    const [pidFile] = readValues(scanner);
    if (typeof pidFile === "string" && scanner.sees(/\)?\s*($|[#;])/y)) return { pidFile, notices };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
  }
  return { notices: [...notices, `${file}: pid is not a plain string; name it with --pid-file`] };
}
