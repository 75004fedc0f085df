// `rgap members`: a listener's /members, as a table.
import type { Invocation } from "../../cli/command.ts";
import { UserError, within } from "../../errors.ts";
import { print, writeAll } from "../../os/files/streams.ts";
import { stopSignal } from "../../os/process/signals.ts";
import { sleep, systemClock } from "../../os/time/clock.ts";
import type { Labels } from "../../protocol/fields.ts";
import { parseGroupId } from "../../protocol/group_id.ts";
import { fetchMembers, parseMembersUrl } from "./client.ts";
import { parseLabels } from "./filter.ts";
import { inertJson } from "./inert.ts";
import { table, warnings } from "./table.ts";

const WATCH_INTERVAL_MS = 1000;
const CLEAR_SCREEN = "\x1b[H\x1b[2J";

/** What goes to standard output, and the lines for standard error after it. */
type Screen = [text: string, lines: string[]];

/** Prints the members once, or with `--watch` until SIGINT or SIGTERM. */
export async function showMembers(flags: Invocation): Promise<void> {
  const url = flags.get("url", parseMembersUrl)!;
  const labels = (name: string): Labels =>
    within(`--${name}`, (): Labels => parseLabels(flags.all(name, String)));
  const query = {
    groups: flags.all("group", parseGroupId),
    match: labels("match"),
    prefer: labels("prefer"),
  };
  const isJson = flags.has("json");
  const isServedOnly = flags.has("served");
  const view = async (stop?: AbortSignal): Promise<Screen> => {
    const { groups, ...rest } = await fetchMembers(url, query, stop);
    const shown = isServedOnly ? groups.map((group) => ({ ...group, others: undefined })) : groups;
    const reply = { groups: shown, ...rest };
    return isJson ? [`${inertJson(reply)}\n`, []] : [table(reply), warnings(reply)];
  };
  if (flags.has("watch")) return await watch(view, Deno.stdout.isTerminal() && !isJson);
  const [text, lines] = await view();
  await print(text);
  for (const line of lines) console.error(line);
}

async function watch(view: (stop: AbortSignal) => Promise<Screen>, clears: boolean): Promise<void> {
  const stop = stopSignal();
  while (!stop.aborted) {
    // Show the error and go on, so that a watch survives a restart of the listener.
    const [text, lines] = await view(stop).catch((error): Screen => {
      if (!(error instanceof UserError)) throw error;
      return ["", [`rgap: ${error.message}`]];
    });
    if (stop.aborted) return;
    try {
      await writeAll(Deno.stdout, new TextEncoder().encode((clears ? CLEAR_SCREEN : "") + text));
    } catch {
      return; // Nobody is reading any more.
    }
    for (const line of lines) console.error(line);
    await sleep(systemClock, WATCH_INTERVAL_MS, stop);
  }
}
