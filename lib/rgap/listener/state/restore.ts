// Starting from the state file.
import { causeOf } from "../../../errors.ts";
import { type Entry, isPresent } from "../../../membership/entry.ts";
import { readText } from "../../../os/files/read_text.ts";
import { followLinks } from "../../../os/files/replace_file.ts";
import type { Logger } from "../../../os/log/log.ts";
import type { Clock } from "../../../os/time/clock.ts";
import { admits } from "../config/group_settings.ts";
import type { Group } from "../groups/group.ts";
import { parseState, type SavedState } from "./format.ts";

// A full group of the default size, with every datagram as long as it can be.
const LIMIT_BYTES = 256 << 20;

/** Reads the state file, if there is a good one. It never throws: a bad one means a cold start. */
export async function loadState(
  path: string,
  clock: Clock,
  log: Logger,
): Promise<SavedState | undefined> {
  let text: string;
  try {
    text = await readText(path, LIMIT_BYTES, "lossy");
  } catch (error) {
    const isFirstStart = (error as Error).cause instanceof Deno.errors.NotFound;
    if (!isFirstStart) log.error(`${causeOf(error)}; starting without it`);
    return undefined;
  }
  // As a package or a bind mount makes it.
  if (text === "") return undefined;
  try {
    return await parseState(text, clock);
  } catch (error) {
    const fate = await setAside(path, clock).then(
      (aside): string => `it is now ${aside}`,
      (error): string => `it cannot be set aside: ${causeOf(error)}`,
    );
    log.error(`starting without ${path}, since ${causeOf(error)}; ${fate}`);
  }
}

async function setAside(path: string, clock: Clock): Promise<string> {
  const target = await followLinks(path);
  const aside = `${target}.bad-${new Date(clock.wallMs()).toISOString().replace(/[-:]|\..*/g, "")}`;
  await Deno.rename(target, aside);
  return aside;
}

/** Gives a new group what was saved of it, unless that is too old to trust. */
export function restoreGroup(group: Group, state: SavedState, clock: Clock, log: Logger): void {
  const saved = state.groups.get(group.id);
  const settings = group.settings!;
  if (!saved) return;
  const nowMs = clock.monotonicMs();
  const ageMs = clock.wallMs() - state.writtenMs;
  const age = `${Math.abs(ageMs / 1000).toFixed(0)} s ${ageMs < 0 ? "in the future" : "old"}`;
  if (Math.abs(ageMs) >= settings.holdForMs) {
    return log.info(`group ${group.title} starts empty: its saved state is ${age}, past hold_for`);
  }

  const entries = new Map<string, Entry>();
  for (const entry of saved.entries) {
    if (!admits(settings, entry.key)) continue;
    // Or a listener that keeps restarting would keep a dead member for ever.
    const silenceMs = nowMs - ageMs - entry.heardAtMs;
    if (isPresent(entry) && silenceMs > settings.expireMs + settings.holdForMs) {
      entry.said = "expired";
    }
    entry.heardAtMs = Math.min(entry.heardAtMs, Math.floor(nowMs));
    entry.deadlineMs = isPresent(entry) ? nowMs + settings.expireMs : nowMs;
    entries.set(entry.key, entry);
  }
  for (const { member, sinceMs } of saved.turns) {
    if (admits(settings, member.key)) {
      group.turns.restore(entries.get(member.key) ?? member, sinceMs);
    }
  }
  // Failing ones last, or the guard would trip on the way.
  const isFailing = ({ said }: Entry): number => Number(said === "failing");
  group.restore([...entries.values()].sort((a, b): number => isFailing(a) - isFailing(b)));
  const count = group.guard.table.census.entries.present;
  log.info(`group ${group.title} is ready from its saved state, ${age}; members: ${count}`);
}
