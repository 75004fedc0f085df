/** These calls of libc's, or nothing where they cannot be had. It never prompts. */
export function loadFromLibc<const Calls extends Deno.ForeignLibraryInterface>(
  calls: Calls,
): Deno.DynamicLibrary<Calls>["symbols"] | undefined {
  // Our callers' constants and layouts are those of Linux on x86_64 and aarch64, Deno's only two.
  if (Deno.build.os !== "linux") return undefined;
  // Under a narrowed grant, Deno would look for the library in the working folder.
  const { state, partial } = Deno.permissions.querySync({ name: "ffi" });
  if (state !== "granted" || partial) return undefined;
  try {
    return Deno.dlopen("libc.so.6", calls).symbols;
  } catch {
    return undefined;
  }
}
