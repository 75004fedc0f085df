// `rgap check`, for a listener's file or an agent's.
import { UserError } from "../errors.ts";
import { print } from "../os/files/streams.ts";
import type { Logger } from "../os/log/log.ts";
import { checkAgentFile } from "./agent/config_file.ts";
import { checkListenerFile } from "./listener/command.ts";
import type { OutputPlugin } from "./output.ts";

/** What there is to say of a file that loads. */
export interface Findings {
  readonly summary: string;
  /** Likely mistakes. */
  readonly warnings: readonly string[];
  readonly notes?: readonly string[];
}

/** Throws if the file would not load or, if strict, has a warning. */
export async function checkConfig(
  file: string,
  plugins: readonly OutputPlugin[],
  log: Logger,
  isStrict: boolean,
): Promise<void> {
  const findings: Findings = await checkAgentFile(file) ?? await checkListenerFile(file, plugins);
  for (const warning of findings.warnings) log.warn(warning);
  if (isStrict && findings.warnings.length > 0) {
    throw new UserError(`${file} has warnings, and --strict allows none`);
  }
  for (const note of findings.notes ?? []) log.info(note);
  await print(`${file} is valid: ${findings.summary}\n`);
}
