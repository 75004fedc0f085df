// The portable build: one copy of the runtime, a bundle per program, and launchers in dist/bin.
import { HIDDEN_VARIABLE, TUNING_VARIABLE } from "../lib/os/process/launcher.ts";
import { flagsOf, type Program, PROGRAMS } from "./support/programs.ts";
import { ROOT, run, task } from "./support/shell.ts";

/** Builds every program into `bin/` and `lib/rgap/` under a folder. */
export async function build(folder: string = `${ROOT}/dist`): Promise<void> {
  const lib = `${folder}/lib/rgap`;
  await Deno.mkdir(`${folder}/bin`, { recursive: true });
  await Deno.mkdir(`${lib}/as`, { recursive: true });
  await replace(`${lib}/deno`, (path): Promise<void> => Deno.copyFile(Deno.execPath(), path));
  for (const program of PROGRAMS) {
    await replace(
      `${lib}/${program.name}.js`,
      (path): Promise<void> => bundle(program, path),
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

async function bundle(program: Program, path: string): Promise<void> {
  await run([Deno.execPath(), "bundle", "-q", "-o", path, program.entry]);
  // The bundler hoists the imports of lazily loaded modules. The template engine's node:fs and
  // node:path would then cost every process 1.5 MB, so a proxy loads them at first use.
  const text = (await Deno.readTextFile(path)).replace(
    /^import \* as (\w+) from ("node:(?:fs|path)");$/gm,
    "var $1 = new Proxy({}, { get: (_, key) => globalThis.process.getBuiltinModule($2)[key] });",
  );
  await Deno.writeTextFile(path, text);
}

/** Makes a file by rename, so as never to disturb a program that is running from the last one. */
export async function replace(path: string, make: (path: string) => Promise<void>): Promise<void> {
  const temporary = `${path}.${Deno.pid}.js`;
  await make(temporary);
  await Deno.rename(temporary, path);
}

/** The runtime's arguments, up to a program's bundle. */
export function runtimeArgs(program: Program): string[] {
  // These flags stop module lookups, which a compiled executable never does. Any flag that both
  // builds need belongs in `flagsOf`.
  const sealed = ["--no-config", "--no-lock", "--no-remote", "--no-npm"];
  return ["run", ...sealed, ...flagsOf(program)];
}

/** The `NAME=value` words that the runtime is to be started with. */
export function runtimeEnv(program: Program): string[] {
  return ["DENO_NO_UPDATE_CHECK=1", "DENO_NO_PACKAGE_JSON=1", ...program.launcherEnv ?? []];
}

// Variables hidden from the runtime: they can open a debugger, load code, write TLS keys or send
// traces. Whole prefixes are hidden, since each release of the runtime reads more variables.
const HIDDEN = ["DENO_*", "NODE_*", "OTEL_*", "RUST_*", "TOKIO_*", "SSLKEYLOGFILE"];
// Exceptions to HIDDEN: these variables only say which certificates to trust.
const OBEYED = ["DENO_CERT", "DENO_TLS_CA_STORE", "NODE_EXTRA_CA_CERTS", "NODE_USE_SYSTEM_CA"];

function launcher(program: Program, name: string): string {
  // On SIGUSR1 the runtime would announce a debugger, and wait if standard error is blocked.
  const tuning = [...runtimeEnv(program), "DENO_LOG=info,deno_inspector_server=off"];
  const tuned = tuning.map((word): string => word.split("=")[0]);
  const hidden = [...HIDDEN, ...tuned.filter((name): boolean => !name.startsWith("DENO_"))];
  const exec = (v8Flags: readonly string[]): string => {
    const args = runtimeArgs({ ...program, v8Flags })
      .map((word): string => /^[\w=,/-]+$/.test(word) ? word : `'${word}'`);
    return `exec "$lib/as/${name}" ${args.join(" ")} "$lib/${program.name}.$type" "$@"`;
  };
  const execs = Object.entries(program.v8FlagsFor ?? {})
    .map(([command, v8Flags]): string => `[ "$1" != ${command} ] || ${exec(v8Flags)}`);
  return `#!/bin/sh
# Until the program has its own handlers, a reload or a rotation of logs would kill it.
trap '' HUP USR1 USR2
# The link under as/ gives the process its name from the start, for ps and pkill.
self=$(readlink -f "$0") || exit
lib=\${self%/*/*}/lib/rgap
# The runtime must not obey variables meant for other programs. Commands that we run get them back.
set -f
for rgap_word in $(export -p); do
  case $rgap_word in
    ${OBEYED.join("=* | ")}=*) ;;
    ${hidden.join("=* | ")}=*)
      rgap_name=\${rgap_word%%=*}
      # A word of some value can look like a name.
      case $rgap_name in *[!A-Za-z0-9_]*) continue ;; esac
      eval "[ -z \\"\\\${$rgap_name+set}\\" ] || export ${HIDDEN_VARIABLE}_$rgap_name=\\"\\$$rgap_name\\""
      export ${HIDDEN_VARIABLE}="$${HIDDEN_VARIABLE} $rgap_name"
      unset "$rgap_name"
      ;;
  esac
done
export ${tuning.join(" ")}
export ${TUNING_VARIABLE}='${tuned.join(" ")}'
# A program that detaches starts itself again through this.
export RGAP_LAUNCHER="$self"
# On SIGUSR1 the runtime crashes if it is nearly out of descriptors. A worker is spared, at a cost.
[ "$(ulimit -Hn)" -lt 4096 ] 2>/dev/null && type=worker.js || type=js
${[...execs, exec(program.v8Flags)].join("\n")}
`;
}

if (import.meta.main) {
  await task("build", async (): Promise<void> => {
    await build();
    const names = PROGRAMS.flatMap((program): string[] => [program.name, ...program.aliases]);
    console.log(`built ${names.map((name): string => `dist/bin/${name}`).join(", ")}`);
  });
}
