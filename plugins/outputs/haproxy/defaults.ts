// What the servers in a `config_file` inherit from HAProxy's `defaults`. No command shows that and
// no keyword undoes it, so we look in the files that HAProxy loaded.
import { readText } from "../../../lib/os/files/read_text.ts";
import { isSectionStart } from "./file_text.ts";

const MOST_BYTES = 16 << 20;

/** The backends that inherit `shutdown-sessions`. A file that we cannot read counts as empty. */
export async function backendsThatCut(paths: readonly string[]): Promise<Set<string>> {
  const texts = await Promise.all(
    paths.map((path) => readText(path, MOST_BYTES, "lossy").catch((): string => "")),
  );
  const backends = new Set<string>();
  let isInDefaults = false;
  let cuts = false;
  for (const line of texts.join("\n").split("\n")) {
    if (isSectionStart(line)) {
      const [kind, name] = line.trim().split(/\s+/);
      isInDefaults = kind === "defaults";
      if (isInDefaults) cuts = false;
      else if (cuts && kind === "backend") backends.add(name);
    } else if (isInDefaults) cuts ||= /^\s*default-server\s[^#]*shutdown-sessions/.test(line);
  }
  return backends;
}
