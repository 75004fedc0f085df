// The compiled build: one executable for each program and architecture, in dist/compiled.
import { rmSync } from "node:fs";
import { UserError } from "../lib/errors.ts";
import { capture, commandTask } from "./release/support.ts";
import { flagsOf, type Program, PROGRAMS } from "./support/programs.ts";
import { ROOT } from "./support/shell.ts";

/** Holds a folder of executables for each architecture. */
export const COMPILED_FOLDER: string = `${ROOT}/dist/compiled`;

/** `deno compile` could not get the runtime that it embeds a program in. */
export class NoBaseBinary extends UserError {}

/** The runtime's arguments that compile a program to a file. */
export function compileArgs(program: Program, arch: string, file: string): string[] {
  const output = [`--target=${arch}-unknown-linux-gnu`, "--output", file];
  return ["compile", "--quiet", "--no-check", ...flagsOf(program), ...output, program.entry];
}

/** Compiles one program to a file. */
export async function compile(
  program: Program,
  arch: string,
  file: string,
  env: Record<string, string> = {},
): Promise<void> {
  try {
    await capture([Deno.execPath(), ...compileArgs(program, arch, file)], { env });
  } catch (error) {
    if (!/Setting up base binary[^]*https:/.test(String(error))) throw error;
    throw new NoBaseBinary(
      "Deno's base binary cannot be downloaded: `task build` makes portable programs without it",
    );
  }
}

/** Compiles every program, and gives the architectures. A failure leaves no executable. */
export async function compileAll(): Promise<string[]> {
  // DENORT_BIN names one base binary, which Deno would use for both architectures.
  const arches = Deno.env.has("DENORT_BIN") ? [Deno.build.arch] : ["x86_64", "aarch64"];
  const clear = (): void => rmSync(COMPILED_FOLDER, { recursive: true, force: true });
  clear();
  try {
    for (const arch of arches) {
      for (const program of PROGRAMS) await compileAndTry(program, arch);
    }
  } catch (error) {
    clear();
    throw error;
  }
  return arches;
}

async function compileAndTry(program: Program, arch: string): Promise<void> {
  const folder = `${COMPILED_FOLDER}/${arch}`;
  await Deno.mkdir(folder, { recursive: true });
  await compile(program, arch, `${folder}/${program.name}`);
  for (const alias of program.aliases) await Deno.symlink(program.name, `${folder}/${alias}`);
  if (Deno.build.os !== "linux" || Deno.build.arch !== arch) return;
  for (const name of [program.name, ...program.aliases]) {
    if ((await capture([`${folder}/${name}`, "--help"])).includes(`Usage: ${name} `)) continue;
    throw new UserError(`the compiled ${name} does not run as ${name}: check DENORT_BIN`);
  }
}

if (import.meta.main) {
  await commandTask({
    name: "compile",
    summary: "Compile each program for Linux on x86_64 and aarch64, into dist/compiled",
    async run(): Promise<void> {
      for (const arch of await compileAll()) console.log(`compiled dist/compiled/${arch}`);
    },
  });
}
