// A listener's group with no sockets and no timers, for simulations that step time themselves.
import { memberKey } from "../../lib/membership/entry.ts";
import { concat } from "../../lib/bytes.ts";
import { encodeState, parseState } from "../../lib/rgap/listener/state/format.ts";
import { restoreGroup } from "../../lib/rgap/listener/state/restore.ts";
import { fakeHost, KEY } from "./host.ts";

export const EPOCH_MS = 1_800_000_000_000;

/** `world.nowMs` is the true time. The listener's clocks start anew at each of its restarts. */
export function simulatedListener(world, settings, onEvent = () => {}) {
  let host;
  let startMs;
  const clock = {
    wallMs: () => EPOCH_MS + world.nowMs + self.aheadMs,
    monotonicMs: () => world.nowMs - startMs,
    after: () => () => {},
  };
  const start = () => {
    startMs = world.nowMs;
    host = fakeHost(settings, clock);
    host.groups.subscribe(onEvent, new AbortController().signal);
    self.group = host.group;
  };
  const self = {
    aheadMs: 0,
    clock,
    advance: () => self.group.guard.advance(clock.monotonicMs()),
    /** Gives the member's entry, or why the announcement was dropped. */
    hear(announcement) {
      const now = { wallMs: clock.wallMs(), monotonicMs: clock.monotonicMs() };
      const offsetMs = Math.abs(announcement.timestampUs / 1000 - now.wallMs);
      if (offsetMs > host.settings.clockSkewMs) return "clock";
      const entry = self.group.guard.table.find(memberKey(announcement));
      const outcome = self.group.refresh(entry, announcement, KEY, now);
      if (outcome === "would change") return self.group.apply(announcement, KEY, now);
      return outcome === "refreshed" ? entry : outcome;
    },
    save: async () =>
      new TextDecoder().decode(concat(await Array.fromAsync(encodeState([self.group], clock)))),
    /** Cold, or from what `save` gave. */
    async restart(saved) {
      start();
      if (saved) restoreGroup(self.group, await parseState(saved, clock), clock, host.log);
      host.events.length = 0;
    },
  };
  start();
  return self;
}
