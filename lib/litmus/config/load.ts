import { UserError } from "../../errors.ts";
import type { CheckPlugin } from "../check.ts";
import { readFile, readWithIncludes } from "./files.ts";
import { decodeServices, type Service } from "./services.ts";
import { decodeSettings, type Settings } from "./settings.ts";
import type { Statement } from "./statement.ts";
import { writeYamlForm } from "./yaml_form.ts";

/** A config that litmus can run. */
export interface Config {
  readonly settings: Settings;
  readonly services: readonly Service[];
  /** Warnings about config that is valid but probably a mistake. */
  readonly warnings: readonly string[];
  /** A message for each unknown key, which was ignored. */
  readonly unknownKeys: readonly string[];
  /** The files that were read. */
  readonly files: ReadonlySet<string>;
  /** A message for each unreadable folder and each empty file. These are warnings too. */
  readonly unreadable: ReadonlyMap<string, string>;
}

/** Reads a file and those that it includes. Throws a `UserError`. */
export async function loadConfig(file: string, plugins: readonly CheckPlugin[]): Promise<Config> {
  const warnings: string[] = [];
  const unknownKeys: string[] = [];
  const files = new Set<string>();
  const unreadable = new Map<string, string>();
  const warn = (message: string): void => void warnings.push(message);
  const reader = {
    plugins,
    warn,
    unknownKey: (message: string): void => void unknownKeys.push(message),
    unreadable: (path: string, message: string): void => void unreadable.set(path, message),
  };
  const statements = await readWithIncludes(file, reader, (next): Promise<Statement[]> => {
    files.add(next);
    return readFile(next, reader);
  });
  for (const message of unreadable.values()) warn(message);
  const settings = decodeSettings(statements);
  const services = decodeServices(statements, reader);
  if (services.length === 0) warn(`${file} defines no service`);
  return { settings, services, warnings, unknownKeys, files, unreadable };
}

/**
 * Throws if `next` lacks a file or a service of `running`, and a newly unreadable path may be why.
 * An unreadable path alone is no fault: a wide glob may pass folders that are not meant for litmus.
 */
export function refuseHiddenLoss(running: Config, next: Config): void {
  const names = new Set(next.services.map(({ name }): string => name));
  const keepsAll = running.files.isSubsetOf(next.files) &&
    running.services.every(({ name }): boolean => names.has(name));
  if (keepsAll) return;
  for (const [path, message] of next.unreadable) {
    if (!running.unreadable.has(path)) throw new UserError(message);
  }
}

/** Validates one file and converts it to YAML. Its `include_files` are kept, not expanded. */
export async function convertToYaml(
  file: string,
  plugins: readonly CheckPlugin[],
  warn: (message: string) => void,
): Promise<string> {
  const reader = { plugins, warn, unknownKey: warn };
  const statements = await readFile(file, reader);
  decodeSettings(statements);
  decodeServices(statements, reader);
  return writeYamlForm(statements);
}
