// `rgap members`: a listener's /members, as a table.
import type { Invocation } from "../../cli/command.ts";
import { causeOf, oneLine, UserError } from "../../errors.ts";
import { sleep, systemClock } from "../../os/clock.ts";
import { stopSignal } from "../../os/signals.ts";
import { print, writeAll } from "../../os/streams.ts";

const WATCH_INTERVAL_MS = 1000;
const TIMEOUT_MS = 10_000;
const CLEAR_SCREEN = "\x1b[H\x1b[2J";

interface MembersReply {
  readonly groups: readonly {
    readonly id: string;
    readonly ready: boolean;
    readonly members: readonly {
      readonly address: string;
      readonly port: number;
      readonly weight: number;
      readonly state: string;
      readonly expires_at: string;
    }[];
  }[];
}

/** Prints the members once, or with `--watch` until SIGINT or SIGTERM. */
export async function showMembers(flags: Invocation): Promise<void> {
  const url = flags.get("url", parseMembersUrl)!;
  const render = flags.has("json") ? (reply: MembersReply) => `${JSON.stringify(reply)}\n` : table;
  if (!flags.has("watch")) return await print(await view(url, render));

  const stop = stopSignal();
  const clear = Deno.stdout.isTerminal() && !flags.has("json") ? CLEAR_SCREEN : "";
  while (!stop.aborted) {
    // A watch outlasts a restart of the listener.
    const text = await view(url, render, stop).catch((error): string => {
      if (!stop.aborted) console.error(`${clear}rgap: ${error.message}`);
      return "";
    });
    try {
      await writeAll(Deno.stdout, new TextEncoder().encode(text && clear + text));
    } catch {
      return; // Nobody is reading any more.
    }
    await sleep(systemClock, WATCH_INTERVAL_MS, stop);
  }
}

function parseMembersUrl(text: string): URL {
  const url = URL.parse(text.includes("://") ? text : `http://${text}`);
  if (!url || !/^https?:$/.test(url.protocol)) throw new UserError("expected an http(s):// URL");
  url.pathname = url.pathname.replace(/(\/members)?\/?$/, "/members");
  return url;
}

async function view(
  url: URL,
  render: (reply: MembersReply) => string,
  stop?: AbortSignal,
): Promise<string> {
  try {
    const signal = AbortSignal.any([AbortSignal.timeout(TIMEOUT_MS), ...stop ? [stop] : []]);
    const response = await fetch(url, { signal });
    const reply = await response.json().catch((): undefined => undefined);
    if (!Array.isArray(reply?.groups)) {
      throw new Error(`HTTP ${response.status}, and not the reply of a listener's http output`);
    }
    return render(reply);
  } catch (error) {
    const cause = causeOf((error as Error).cause ?? error).replace(/.*: /, "").toLowerCase();
    throw new UserError(`cannot read ${url.origin}${url.pathname}: ${cause}`);
  }
}

function table({ groups }: MembersReply): string {
  const rows = [["GROUP", "READY", "ADDRESS", "PORT", "WEIGHT", "STATE", "EXPIRES"]];
  for (const group of groups) {
    const lead = [group.id, group.ready ? "yes" : "no"];
    if (group.members.length === 0) rows.push([...lead, "-", "-", "-", "-", "-"]);
    for (const { address, port, weight, state, expires_at } of group.members) {
      const left = `${Math.max(0, Math.round((Date.parse(expires_at) - Date.now()) / 1000))}s`;
      rows.push([...lead, address, String(port || "-"), String(weight), state, left]);
    }
  }
  const widths = rows[0].map((_, column): number =>
    rows.reduce((width, row): number => Math.max(width, row[column].length), 0)
  );
  const line = (row: string[]): string =>
    oneLine(row.map((cell, column): string => cell.padEnd(widths[column])).join("  ").trimEnd());
  return `${rows.map(line).join("\n")}\n`;
}
