// The one table behind the portable launchers and the compiled executables.

/** A program, and the runtime flags that it needs. */
export interface Program {
  readonly name: string;
  /** The entry module, from the repository's root. */
  readonly entry: string;
  /** Other names that it answers to; it reads the name from `process.argv0`. */
  readonly aliases: readonly string[];
  /** Permissions and unstable features. */
  readonly flags: readonly string[];
  readonly v8Flags: readonly string[];
  /** What a launcher uses in their place when its first argument is one of these commands. */
  readonly v8FlagsFor?: Readonly<Record<string, readonly string[]>>;
  /** `NAME=value` words that its launcher exports. A compiled executable does without. */
  readonly launcherEnv?: readonly string[];
}

// The compilers would take megabytes.
const SMALL_AND_SLOW: readonly string[] = [
  "--lite-mode",
  "--single-threaded",
  "--max-semi-space-size=1",
  "--no-incremental-marking",
  "--expose-gc",
];

export const PROGRAMS: readonly Program[] = [
  {
    name: "rgap",
    entry: "cli.ts",
    aliases: [],
    flags: [
      "--unstable-net",
      "--allow-net",
      // With a path, so that the agent and the listener can narrow these at their start.
      "--allow-read=/",
      "--allow-write=/",
      "--allow-run",
      // The last two are the launcher's, which it takes away before it runs any command.
      "--allow-env=RGAP_*,NOTIFY_SOCKET,STATE_DIRECTORY,DENO_*,MALLOC_*",
      // Whole for the same reason as litmus's.
      "--allow-sys",
    ],
    // Each join leaves garbage in old space, so collect that early. Do not add --no-compact: the
    // pauses would be shorter, but under churn the heap would grow by fragments for good.
    v8Flags: [
      "--max-semi-space-size=1",
      "--heap-growing-percent=25",
      "--no-maglev",
      "--no-allocation-site-pretenuring",
      "--expose-gc",
    ],
    // An agent does little, and runs on every host.
    v8FlagsFor: { agent: [...SMALL_AND_SLOW, "--optimize-for-size"] },
    launcherEnv: [
      "MALLOC_ARENA_MAX=1",
      // Or a busy runtime looks at its sockets only once in 61 turns, and at its threads once in 31.
      "DENO_TOKIO_EVENT_INTERVAL=2",
      "DENO_TOKIO_GLOBAL_QUEUE_INTERVAL=2",
    ],
  },
  {
    name: "hapgent",
    entry: "hapgent.ts",
    aliases: [],
    // A grant of "/", unlike a bare flag, can be narrowed once the state file is known.
    flags: [
      "--allow-net",
      "--allow-read=/",
      "--allow-write=/",
      "--allow-env=HAPGENT_*,NOTIFY_SOCKET",
    ],
    // Most of a check's time is the kernel's anyway.
    v8Flags: SMALL_AND_SLOW,
    // Has glibc give back what the runtime needed only to read the bundle.
    launcherEnv: ["MALLOC_ARENA_MAX=1", "MALLOC_TOP_PAD_=0", "MALLOC_MMAP_THRESHOLD_=16384"],
  },
  {
    name: "litmus",
    entry: "litmus.ts",
    aliases: ["litmusctl", "litmus-agent-check"],
    // Checks name any host, file and command, and a reload can name others.
    flags: [
      "--allow-net",
      "--allow-read",
      "--allow-write",
      "--allow-run",
      "--allow-env",
      // Whole, because the flag cannot name the part that reads the system's certificates.
      "--allow-sys",
    ],
    // With so small a young space, handing a collection to other threads costs more than it.
    v8Flags: ["--max-semi-space-size=1", "--single-threaded-gc"],
  },
];

const COMMON_FLAGS: readonly string[] = [
  "--no-prompt",
  // The cache may lie in a shared folder, and the runtime does not ask who wrote what it finds.
  "--no-code-cache",
  // For the socket to systemd, and the listener's own. A narrowed grant cannot name libc.
  "--allow-ffi",
];

/** The flags that `deno run` and `deno compile` both take for a program. */
export function flagsOf({ flags, v8Flags }: Program): string[] {
  const v8 = v8Flags.length > 0 ? [`--v8-flags=${v8Flags.join(",")}`] : [];
  return [...COMMON_FLAGS, ...flags, ...v8];
}
