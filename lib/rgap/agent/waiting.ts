import type { Clock } from "../../os/time/clock.ts";
import { Wakeup } from "../../os/time/wakeup.ts";
import type { Service } from "./service.ts";

// Some things come true with no news, as when a listener has been silent for long enough.
const LOOK_AGAIN_MS = 100;

/** Has the services ask their listeners often, until `isOver`. False means that the signal came. */
export async function watchUntil(
  services: readonly Service[],
  clock: Clock,
  signal: AbortSignal,
  isOver: (nowMs: number) => boolean,
): Promise<boolean> {
  const news = new Wakeup(clock, signal);
  using watches = new DisposableStack();
  for (const service of services) watches.use(service.watch((): void => news.poke()));
  while (!signal.aborted) {
    if (isOver(clock.monotonicMs())) return true;
    await news.wait(LOOK_AGAIN_MS);
  }
  return false;
}
