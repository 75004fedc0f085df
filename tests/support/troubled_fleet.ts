import { parseGroupId } from "../../lib/protocol/group_id.ts";
import { datagram, OTHER_PSK, PSK, sendUdp } from "./datagrams.ts";
import { startListener } from "./rgap.ts";
import { eventually } from "./wait.ts";

export const HOSTILE_REASON = `<b>"\u202egnp.exe\u2028${"w".repeat(150)}`;

/**
 * A listener with a host in each state in group `web`, whose guard has tripped on silence in `quiet`
 * and on bad health in `sick`. Use with `await using`.
 */
export async function troubledFleet(settings = {}) {
  const listener = await startListener({
    group: { id: "web", psk: [PSK, OTHER_PSK], clock_skew: "3m" },
    groups: [
      { id: "quiet", psk: PSK, expire: "2s", min_up: "50%" },
      { id: "sick", psk: PSK, expire: "5m", min_up: "50%" },
    ],
    ...settings,
  });
  const host = (group, n, rest) => ({
    group: parseGroupId(group).id,
    address: `127.1.0.${n}`,
    port: 80,
    name: `${group}-${n}`,
    labels: { zone: n % 2 ? "a" : "b" },
    ...rest,
  });
  try {
    await listener.announce(host("web", 2));
    await listener.announce(
      host("web", 1),
      host("web", 2, { state: "failing", reason: "disk full" }),
      host("web", 3, {
        state: "failing",
        name: "x".repeat(200),
        reason: HOSTILE_REASON,
        labels: {},
      }),
      host("web", 4, {
        state: "draining",
        reason: "deploy",
        psk: OTHER_PSK,
        turn: { sinceUs: 1, attempt: 0, isTaken: true },
      }),
      host("web", 5, { timestampUs: (Date.now() + 100e3) * 1000 }),
      host("web", 6, { state: "left", reason: "stopped" }),
      host("quiet", 1),
      host("quiet", 2),
      host("sick", 1, { state: "failing", reason: "no database" }),
    );
    await eventually(async () => (await listener.members(1)).every(({ guarded }) => guarded));
    // One of the silent is in fact speaking, with a clock that is too far off.
    const timestampUs = (Date.now() - 100e3) * 1000;
    await sendUdp(listener.port, [datagram(host("quiet", 2, { timestampUs }))]);
    await eventually(async () => await listener.dropped("stale") === 1);
  } catch (error) {
    await listener[Symbol.asyncDispose]();
    throw error;
  }
  return listener;
}
