/** What operators send to reload a program or to rotate its logs. By default each one kills. */
const HOUSEKEEPING = ["SIGHUP", "SIGUSR1", "SIGUSR2"] as const;

/** One of the signals that never end a program of ours. */
export type Housekeeping = typeof HOUSEKEEPING[number];

type Handlers = Partial<Record<Housekeeping, () => void>>;

// Each at most once, in the order in which they last came.
const missed = new Set<Housekeeping>();

/** From now on SIGHUP, SIGUSR1 and SIGUSR2 do not end the process, and wait for a handler. */
export function surviveHousekeeping(): void {
  for (const name of HOUSEKEEPING) {
    Deno.addSignalListener(name, (): void => {
      missed.delete(name);
      missed.add(name);
    });
  }
}

/** Handles signals from now on, and at once those that came while the program was starting. */
export function onSignals(handlers: Handlers): void {
  for (const name of HOUSEKEEPING) {
    const handler = handlers[name];
    if (handler) Deno.addSignalListener(name, handler);
  }
  for (const name of missed) handlers[name]?.();
}

/** A signal that aborts on SIGINT, SIGTERM or these others, which then no longer end the process. */
export function stopSignal(...others: Deno.Signal[]): AbortSignal {
  const stop = new AbortController();
  for (const name of ["SIGINT", "SIGTERM", ...others] as const) {
    Deno.addSignalListener(name, (): void => stop.abort());
  }
  return stop.signal;
}
