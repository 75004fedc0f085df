// `deno run` answers SIGUSR1 by opening a debugger on 127.0.0.1:9229, whatever the permissions.
// That would hand any local user our privileges. A compiled executable does no such thing.
import { close } from "node:inspector";

const LONGEST_PAUSE_MS = 10_000;
const RUNNING = -1;

/** Whether this is the worker that {@link handOverToWorker} started. */
export const inWorker: boolean = "WorkerGlobalScope" in globalThis;

/**
 * Closes the debugger as soon as it opens. While opening it, the runtime can block on standard
 * error, or crash if few descriptors are left, so this suffices only if a launcher prevents both.
 */
export function keepDebuggerShut(): void {
  let timer: ReturnType<typeof setTimeout> | undefined;
  // Keep retrying: the runtime's SIGUSR1 handler runs after ours, much later on a busy machine.
  const shut = (pauseMs: number): void => {
    close();
    clearTimeout(timer);
    if (pauseMs < LONGEST_PAUSE_MS) timer = setTimeout((): void => shut(pauseMs * 1.25), pauseMs);
  };
  Deno.addSignalListener("SIGUSR1", (): void => shut(1));
}

/**
 * Runs the main module again in a worker, which must call {@link takeOver}, and gives its exit
 * status. Only the main thread opens the debugger, and it sleeps meanwhile. This costs some 15 MB.
 */
export async function handOverToWorker(): Promise<number> {
  const worker = new Worker(Deno.mainModule, { type: "module" });
  // Block only once the worker runs, so that an error in loading it still reaches this thread.
  const status = await new Promise((resolve: (status: Int32Array) => void): void => {
    worker.onmessage = (event: MessageEvent<Int32Array>): void => resolve(event.data);
  });
  close();
  Atomics.wait(status, 0, RUNNING);
  return Atomics.load(status, 0);
}

/** In the worker: lets the main thread sleep, and returns a function that ends the process. */
export function takeOver(): (status: number) => Promise<never> {
  const shared = new Int32Array(new SharedArrayBuffer(4)).fill(RUNNING);
  (globalThis as unknown as Worker).postMessage(shared);
  return (status: number): Promise<never> => {
    Atomics.store(shared, 0, status);
    Atomics.notify(shared, 0);
    return new Promise((): void => {});
  };
}
