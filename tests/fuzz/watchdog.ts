// A case that never returns cannot report itself, so a worker watches from outside.
import { inWorker } from "../../lib/os/process/debugger.ts";
import { LONGEST_BYTES } from "./mutate.ts";

const LIMIT_MS = 30_000;

/** Keeps an input in a temporary file, and says where. */
export function keep(input) {
  const file = Deno.makeTempFileSync({ prefix: "rgap-fuzz-" });
  Deno.writeFileSync(file, input);
  return `${file}, ${input.length} bytes`;
}

/** Gives a function to call with each input. If the calls stop, the process is killed. */
export function startWatchdog() {
  const [counts, bytes] = [new Int32Array(new SharedArrayBuffer(8)), sharedBytes()];
  new Worker(import.meta.url, { type: "module" }).postMessage({ counts, bytes });
  return (input) => {
    bytes.set(input);
    counts.set([counts[0] + 1, input.length]);
  };
}

const sharedBytes = () => new Uint8Array(new SharedArrayBuffer(LONGEST_BYTES));

if (inWorker) {
  self.onmessage = ({ data: { counts, bytes } }) => {
    let seen;
    setInterval(() => {
      if (seen !== (seen = Atomics.load(counts, 0))) return;
      console.log(`  ${keep(bytes.slice(0, counts[1]))}: no end after ${LIMIT_MS / 1000} s`);
      Deno.kill(Deno.pid, "SIGKILL");
    }, LIMIT_MS);
  };
}
