// How our servers are named, numbered and marked. Releases must agree on all of it.
//
// HAProxy does not say who put a server in drain or maintenance, and our memory ends with a restart.
// Two rules keep an operator's commands apart from ours using only what HAProxy holds:
//  - We drain with weight 0, never `state drain`.
//  - Maintenance is ours only on a server that carries IN_TRANSIT, which is set before we add or
//    delete one and cleared last. So whatever was cut short, the next pass can finish it.
import type { Server } from "../../../lib/haproxy/servers.ts";
import { hashKey } from "../../../lib/membership/hash.ts";
import type { Member } from "../../../lib/membership/member.ts";

/** The start of the name of every server of ours. */
export const PREFIX = "rgap-";
/** A `maxconn` too high to limit anything, used as a mark. */
export const IN_TRANSIT = 8_271_000;
// Lower ids are left to static servers. Consistent hashing uses only the low 20 bits of an id, so
// two that were equal there would share one place on the ring, and one would get no traffic.
const FIRST_ID = 4096;
const ID_COUNT = 2 ** 20 - FIRST_ID;

/** The name of a member's server. `fallbackPort` is for a member that announces none. */
export function serverName({ address, port }: Member, fallbackPort: number): string {
  return `${PREFIX}${address}-${port || fallbackPort}`;
}

/** The id that a member's server gets on its `attempt`th try; only a clash needs a second. */
export function serverId({ key }: Pick<Member, "key">, port: number, attempt: number = 0): number {
  return FIRST_ID + hashKey(key.slice(0, 8) + String.fromCharCode(port), attempt) % ID_COUNT;
}

export function isOurs({ name }: Server): boolean {
  return name.startsWith(PREFIX);
}

/** Whether a server is halfway through being added or deleted. */
export function isInTransit({ maxconn }: Server): boolean {
  return maxconn === IN_TRANSIT;
}
