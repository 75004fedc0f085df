// The portable build: one copy of the runtime, a bundle per program, and launchers in dist/bin.
import { flagsOf, type Program, PROGRAMS } from "./programs.ts";
import { ROOT, run, task } from "./shell.ts";

/** Builds every program into `bin/` and `lib/rgap/` under a folder. */
export async function build(folder: string = `${ROOT}/dist`): Promise<void> {
  const lib = `${folder}/lib/rgap`;
  await Deno.mkdir(`${folder}/bin`, { recursive: true });
  await Deno.mkdir(`${lib}/as`, { recursive: true });
  await replace(`${lib}/deno`, (path): Promise<void> => Deno.copyFile(Deno.execPath(), path));
  for (const program of PROGRAMS) {
    await replace(
      `${lib}/${program.name}.js`,
      (path): Promise<void> => run([Deno.execPath(), "bundle", "-q", "-o", path, program.entry]),
    );
    await replace(
      `${lib}/${program.name}.worker.js`,
      (path): Promise<void> => Deno.symlink(`${program.name}.js`, path),
    );
    for (const name of [program.name, ...program.aliases]) {
      await replace(`${lib}/as/${name}`, (path): Promise<void> => Deno.symlink("../deno", path));
      await replace(`${folder}/bin/${name}`, async (path): Promise<void> => {
        await Deno.writeTextFile(path, launcher(program, name));
        await Deno.chmod(path, 0o755);
      });
    }
  }
}

/** Makes a file by rename, so as never to disturb a program that is running from the last one. */
export async function replace(path: string, make: (path: string) => Promise<void>): Promise<void> {
  const temporary = `${path}.${Deno.pid}.js`;
  await make(temporary);
  await Deno.rename(temporary, path);
}

/** The runtime's arguments, up to a program's bundle. */
export function runtimeArgs(program: Program): string[] {
  const sealed = ["--no-config", "--no-lock", "--no-remote", "--no-npm"];
  return ["run", ...sealed, ...flagsOf(program)];
}

/** The `NAME=value` words that the runtime is to be started with. */
export function runtimeEnv(program: Program): string[] {
  return ["DENO_NO_UPDATE_CHECK=1", "DENO_NO_PACKAGE_JSON=1", ...program.launcherEnv ?? []];
}

function launcher(program: Program, name: string): string {
  const args = runtimeArgs(program).map((word): string =>
    /^[\w=,/-]+$/.test(word) ? word : `'${word}'`
  );
  return `#!/bin/sh
# Until the program has its own handlers, a reload or a rotation of logs would kill it.
trap '' HUP USR1 USR2
# The link under as/ gives the process its name from the start, for ps and pkill.
self=$(readlink -f "$0") || exit
lib=\${self%/*/*}/lib/rgap
export ${runtimeEnv(program).join(" ")}
# A program that detaches starts itself again through this.
export RGAP_LAUNCHER="$self"
# On SIGUSR1 the runtime would announce a debugger, and wait if standard error is blocked.
export DENO_LOG=info,deno_inspector_server=off
# It also crashes if it is nearly out of descriptors then. A worker costs memory, but is spared.
[ "$(ulimit -Hn)" -lt 4096 ] 2>/dev/null && type=worker.js || type=js
exec "$lib/as/${name}" ${args.join(" ")} "$lib/${program.name}.$type" "$@"
`;
}

if (import.meta.main) {
  await task("build", async (): Promise<void> => {
    await build();
    const names = PROGRAMS.flatMap((program): string[] => [program.name, ...program.aliases]);
    console.log(`built ${names.map((name): string => `dist/bin/${name}`).join(", ")}`);
  });
}
