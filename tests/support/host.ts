// The inside of a listener on a manual clock, with no sockets.
import { parseIp } from "../../lib/net/ip.ts";
import { packIp } from "../../lib/net/packed_ip.ts";
import { HostKey, Key, MasterKey } from "../../lib/protocol/key.ts";
import { Groups } from "../../lib/rgap/listener/groups/groups.ts";
import { Receiver } from "../../lib/rgap/listener/intake/receiver.ts";
import { createCounters } from "../../lib/rgap/listener/outputs/counters.ts";
import { createContext } from "../../lib/rgap/listener/outputs/output_context.ts";
import { OTHER_PSK, PSK } from "./datagrams.ts";
import { manualClock, memoryLog } from "./fakes.ts";

export function announcement(address, timestampUs, fields = {}) {
  const ip = packIp(parseIp(address));
  return {
    version: 2,
    group: 1000n,
    timestampUs,
    ip,
    state: "up",
    weight: 100,
    port: 0,
    ...fields,
  };
}

export const KEY = new Key(PSK);
/** For tables that are handed a key and verify nothing. */
export const HOST_KEY = new HostKey(new MasterKey(OTHER_PSK), new Uint8Array(70));

/** A group's settings, as the config's defaults would make them. */
export const SETTINGS = {
  id: 1000n,
  keys: [KEY],
  masters: [],
  deny: [],
  expireMs: 15_000,
  clockSkewMs: 10_000,
  readinessDelayMs: 0,
  maxMembers: 200_000,
  maxPorts: 16,
  minUp: 0,
  holdForMs: 900_000,
  maxDraining: { percent: 25 },
  turnTimeoutMs: 1_800_000,
};

export function fakeHost(overrides = {}, clock = manualClock()) {
  const log = memoryLog();
  const counters = createCounters();
  const groups = new Groups(clock, log, counters);
  const settings = { ...SETTINGS, ...overrides };
  groups.configure([settings]);
  const group = groups.get(1000n);
  const { signal } = new AbortController();
  const events = [];
  groups.subscribe(
    ({ kind, member }) => events.push(`${kind} ${member?.address ?? ""}`.trim()),
    signal,
  );
  let lastUs = 0;
  return {
    clock,
    log,
    counters,
    groups,
    group,
    settings,
    events,
    receiver: new Receiver(groups, clock, log, counters),
    context: createContext(
      { kind: "test" },
      { groups, clock, counters, gauges: new Set() },
      log,
      signal,
    ),
    /** Applies an announcement made now, as if it had been verified. Gives its entry, or why not. */
    hear: (address, fields, key = KEY) =>
      group.apply(
        announcement(address, lastUs = Math.max(lastUs + 1, clock.wallMs() * 1000), fields),
        key,
        { wallMs: clock.wallMs(), monotonicMs: clock.monotonicMs() },
      ),
    dropped: (reason) => counters.get("rgap_dropped_datagrams_total", "", { reason }).value,
  };
}
