// A listener that has just started has not heard everyone yet. The file that the last one left
// says whom to expect.
import { formatIp, parseIp } from "../../../lib/net/ip.ts";
import { inSlices } from "../../../lib/os/time/slices.ts";
import type { WholeView } from "../../../lib/rgap/built_in.ts";

const ADDRESS = /(?<![\d.])(\d{1,3}\.){3}\d{1,3}|(?<![\w:])[\da-f]{0,4}(:[\da-f]{0,4}){2,7}/g;
// These stand in for an empty group.
const PLACEHOLDERS = ["127.0.0.1", "0.0.0.0", "::1", "::"];

async function addressesIn(text: string): Promise<Set<string>> {
  const found = new Set<string>();
  await inSlices(text.match(ADDRESS) ?? [], (words): void => {
    for (const word of words) {
      const ip = word.includes(":") ? parseIp(word) : undefined;
      if (ip || !word.includes(":")) found.add(ip ? formatIp(ip) : word);
    }
  });
  return found;
}

/** The addresses in an old result that were members', since the template does not spell them. */
export async function membersIn(
  result: Uint8Array | undefined,
  source: string,
): Promise<Set<string>> {
  const found = await addressesIn(new TextDecoder().decode(result));
  for (const address of [...await addressesIn(source), ...PLACEHOLDERS]) found.delete(address);
  return found;
}

/** Takes out those that have been heard, whatever they said; or all, once it is too late for them. */
export async function strikeOff(unheard: Set<string>, groups: readonly WholeView[]): Promise<void> {
  if (groups.every(({ settled }): boolean => settled)) unheard.clear();
  for (const group of unheard.size > 0 ? groups : []) {
    await inSlices(await group.roster(), (members): void => {
      for (const { address } of members) unheard.delete(address);
    });
  }
}
