import { bin } from "../../support/process.ts";
import { scratchFolder } from "../../support/scratch.ts";

/** A wall clock for the programs that `rgap` starts. Use with `using`. */
export function steppedClock() {
  const folder = scratchFolder();
  const set = (seconds) =>
    Deno.renameSync(folder.write("next", `${seconds < 0 ? "" : "+"}${seconds}\n`), file);
  const file = folder.path("offset");
  set(0);
  const rgap = [
    "env",
    "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
    `FAKETIME_TIMESTAMP_FILE=${file}`,
    "FAKETIME_NO_CACHE=1",
    "FAKETIME_DONT_FAKE_MONOTONIC=1",
    bin("rgap"),
  ];
  return { rgap, set, [Symbol.dispose]: folder[Symbol.dispose] };
}
