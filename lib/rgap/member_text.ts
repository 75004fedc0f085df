// How members are written for people and programs.
import type { Member } from "../membership/member.ts";
import type { Clock } from "../os/time/clock.ts";
import { inSlices } from "../os/time/slices.ts";
import type { GroupView } from "./output.ts";

/** Details beyond protocol version 1, as ` (web-1, port 80, draining)`, or "" if there are none. */
export function detailsOf({ name, port, weight, state, guarded }: Member): string {
  const details: string[] = name ? [name] : [];
  if (port !== 0) details.push(`port ${port}`);
  if (state === "up" && weight !== 100) details.push(`weight ${weight}`);
  if (state === "draining") details.push(state);
  if (guarded) details.push("kept by the guard");
  return details.length > 0 ? ` (${details.join(", ")})` : "";
}

/** When a member expires, in RFC 3339. */
export function expiryOf(member: Member, clock: Clock): string {
  return new Date(clock.wallMs() + member.deadlineMs - clock.monotonicMs()).toISOString();
}

/** A sorted line for each address that is up, on any number of ports: the address, then `end`. */
export async function addressLines(group: GroupView, end: string): Promise<string> {
  const parts: string[] = [];
  let last: string | undefined;
  await inSlices(await group.sorted(), (slice): void => {
    const lines: string[] = [];
    for (const { address, state } of slice) {
      if (state === "up" && address !== last) lines.push((last = address) + end);
    }
    parts.push(lines.join(""));
  });
  return parts.join("");
}
