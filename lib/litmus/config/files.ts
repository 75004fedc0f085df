// Finds the config, and reads it with the files that it includes.
import { existsSync } from "node:fs";
import { basename, dirname } from "node:path";
import { isAbsent, list, text } from "../../config/decode.ts";
import { causeOf, quote, UserError, within } from "../../errors.ts";
import { readText, type Strictness } from "../../os/files/read_text.ts";
import { glob } from "./glob.ts";
import { readRubyForm } from "./ruby_form.ts";
import type { Reader, SettingStatement, Statement } from "./statement.ts";
import { readYamlForm } from "./yaml_form.ts";

const DEFAULT_FILES = ["/etc/litmus.conf", "/etc/litmus.conf.yaml"];
const MOST_FILE_BYTES = 1 << 20;
const MOST_FILES = 5000;

/** The file that was named, else the first default one that exists. */
export function findConfig(named: string | undefined): string {
  const file = named || DEFAULT_FILES.find(existsSync);
  if (file) return file;
  throw new UserError(
    `found no ${DEFAULT_FILES.join(" or ")}; name a config with --config or LITMUS_CONFIG`,
  );
}

/** Parses one file, as YAML or the Ruby form according to its name. */
export async function readFile(file: string, reader: Reader): Promise<Statement[]> {
  // Ruby allows invalid UTF-8 in comments. The Ruby form's parser rejects it anywhere else.
  const source = await readConfigText(file, isYaml(file) ? "strict" : "lossy");
  // This is what a full disk or a failed export leaves behind.
  if (source.trim() === "") reader.unreadable?.(file, `${file} is empty`);
  return readSource(source, file, reader);
}

/** The text of one file. */
export function readConfigText(file: string, strictness: Strictness): Promise<string> {
  return readText(file, MOST_FILE_BYTES, strictness);
}

/** Parses text from `file`, as YAML or the Ruby form according to the file's name. */
export function readSource(source: string, file: string, reader: Reader): Statement[] {
  return (isYaml(file) ? readYamlForm : readRubyForm)(source, file, reader);
}

function isYaml(file: string): boolean {
  return /\.ya?ml/i.test(basename(file));
}

/** Parses a file, replacing each `include_files` with the statements of the files it matches. */
export async function readWithIncludes(
  main: string,
  reader: Reader,
  read: typeof readFile = readFile,
): Promise<Statement[]> {
  const statements: Statement[] = [];
  let count = 1;
  const counted = (files: string[]): string[] => {
    if ((count += files.length) <= MOST_FILES) return files;
    throw new UserError(`${main}: includes over ${MOST_FILES} files`);
  };
  async function visit(file: string, parents: readonly string[]): Promise<void> {
    const own = await read(file, reader);
    // A pipe has no real path.
    const chain = [...parents, await Deno.realPath(file).catch((): string => file)];
    if (parents.includes(chain[parents.length])) {
      throw new UserError(`include_files makes a cycle: ${chain.join(" includes ")}`);
    }
    for (const statement of own) {
      if ("name" in statement || statement.key !== "include_files") statements.push(statement);
      else {
        const files = counted(matches(statement, dirname(main), reader));
        for (const next of files) await visit(next, chain);
      }
    }
  }
  await visit(main, []);
  return statements;
}

function matches(
  { where, key, value }: SettingStatement,
  folder: string,
  { warn, unreadable }: Reader,
): string[] {
  const globs = within(where, (): string[] => list(text)(asList(value), key));
  const report = (path: string, error: unknown): void =>
    unreadable?.(path, `${where}: ${key}: cannot read ${path}: ${causeOf(error)}`);
  return globs.flatMap((pattern): string[] => {
    const files = within(`${where}: ${key}`, (): string[] => glob(pattern, folder, report));
    if (files.length === 0) warn(`${where}: ${key}: ${quote(pattern)} matches no file`);
    return files;
  });
}

/** Lets one value stand for a list of one. */
export function asList(value: unknown): unknown {
  return Array.isArray(value) || isAbsent(value) ? value : [value];
}
