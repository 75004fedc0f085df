import type { CheckPlugin } from "../check.ts";
import { readFile, readWithIncludes } from "./files.ts";
import { decodeServices, type Service } from "./services.ts";
import { decodeSettings, type Settings } from "./settings.ts";
import { writeYamlForm } from "./yaml_form.ts";

/** A config that litmus can run. */
export interface Config {
  readonly settings: Settings;
  readonly services: readonly Service[];
  /** Warnings about config that is valid but probably a mistake. */
  readonly warnings: readonly string[];
  /** A message for each unknown key, which was ignored. */
  readonly unknownKeys: readonly string[];
}

/** Reads a file and those that it includes. Throws a `UserError`. */
export async function loadConfig(file: string, plugins: readonly CheckPlugin[]): Promise<Config> {
  const warnings: string[] = [];
  const unknownKeys: string[] = [];
  const warn = (message: string): void => void warnings.push(message);
  const reader = {
    plugins,
    warn,
    unknownKey: (message: string): void => void unknownKeys.push(message),
  };
  const statements = await readWithIncludes(file, reader);
  const settings = decodeSettings(statements);
  const services = decodeServices(statements, reader);
  if (services.length === 0) warn(`${file} defines no service`);
  return { settings, services, warnings, unknownKeys };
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
