// The state file's lines, which docs/staying_up.md describes. Times in it are Unix times.
import { blankEntry, type Entry, memberKey } from "../../../membership/entry.ts";
import { parseIp } from "../../../net/ip.ts";
import { packIp } from "../../../net/packed_ip.ts";
import { splitLabel } from "../../../protocol/fields.ts";
import { isName } from "../../../protocol/text.ts";

const FORMAT = 1;
const KIND = "rgap listener state";
const SAID = ["up", "draining", "failing", "left", "expired", "denied"];

/** One group as it was saved. Its times are already on this run's monotonic clock. */
export interface SavedGroup {
  readonly entries: Entry[];
  readonly turns: { readonly member: Entry; readonly sinceMs: number }[];
}

/** A whole file. */
export interface SavedState {
  readonly writtenMs: number;
  readonly groups: Map<bigint, SavedGroup>;
}

export function headerLine(wallMs: number): string {
  return `${JSON.stringify({ kind: KIND, format: FORMAT, written: wallMs })}\n`;
}

export function groupLine(id: bigint): string {
  return `${JSON.stringify({ group: String(id) })}\n`;
}

/** `epochMs` is the Unix time at which the monotonic clock read zero. */
export function memberLine(entry: Entry, epochMs: number): string {
  const { address, port, said, weight, version, timestampUs, name, labels, reason } = entry;
  const times = [entry.heardAtMs, entry.sinceMs].map((ms): number => Math.round(epochMs + ms));
  const row = [address, port, said, weight, version, timestampUs, ...times, entry.keyLabel];
  const fields = { name, labels, reason, started: entry.startedUs || undefined };
  return `${JSON.stringify(version === 3 ? [...row, fields] : row)}\n`;
}

export function turnLine({ address, port }: Entry, sinceWallMs: number): string {
  return `${JSON.stringify({ turn: address, port, since: Math.round(sinceWallMs) })}\n`;
}

/** The last line, by which a file that is cut short or altered is known. */
export async function checkLine(body: Uint8Array<ArrayBuffer>): Promise<string> {
  const sha256 = new Uint8Array(await crypto.subtle.digest("SHA-256", body)).toHex();
  return `${JSON.stringify({ sha256 })}\n`;
}

function need(isSound: unknown): asserts isSound {
  if (!isSound) throw new Error("a line is not as it should be");
}

function isWhole(value: unknown, most: number = Number.MAX_SAFE_INTEGER): boolean {
  return Number.isSafeInteger(value) && Number(value) >= 0 && Number(value) <= most;
}

function entryAt(address: string, port: number): Entry {
  const ip = parseIp(address);
  need(ip && isWhole(port, 0xffff));
  return blankEntry(memberKey({ ip: packIp(ip), port }));
}

function readMember(line: string, epochMs: number): Entry {
  const [address, port, said, weight, version, timestampUs, heard, since, keyLabel, fields] = JSON
    .parse(line);
  const { name, labels, reason, started = 0 } = fields ?? {};
  need(SAID.includes(said) && isWhole(weight, 255) && [1, 2, 3].includes(version));
  need([timestampUs, heard, since, started].every((time): boolean => isWhole(time)));
  need([name ?? "-", keyLabel, reason ?? ""].every((text): boolean => typeof text === "string"));
  need(isName(name ?? "-") && isName(keyLabel));
  need(Object.entries(labels ?? {}).every(([key, value]) => splitLabel(`${key}=${value}`)));
  return Object.assign(entryAt(address, port), {
    said,
    weight,
    version,
    timestampUs,
    name,
    labels,
    reason,
    keyLabel,
    startedUs: started,
    hasHostKey: keyLabel.startsWith("master-"),
    heardAtMs: Math.round(heard - epochMs),
    sinceMs: Math.round(since - epochMs),
    aheadMs: Math.ceil(timestampUs / 1000 - heard) + 0,
  });
}

/** Reads a file's text, or throws an error that says what is wrong with it. */
export async function parseState(text: string, epochMs: number): Promise<SavedState> {
  const lines = text.trimEnd().split("\n");
  const header = Object(attempt(lines[0]));
  if (header.kind !== KIND) throw new Error("it is not a listener's state file");
  if (header.format !== FORMAT) {
    throw new Error(`its format is ${Number(header.format)}, and this release reads ${FORMAT}`);
  }
  const last = `${lines.pop()}\n`;
  if (last !== await checkLine(new TextEncoder().encode(`${lines.join("\n")}\n`))) {
    throw new Error("it is cut short or altered");
  }

  const groups = new Map<bigint, SavedGroup>();
  let group: SavedGroup | undefined;
  need(isWhole(header.written));
  for (const line of lines.slice(1)) {
    if (line.startsWith("[")) {
      need(group);
      group.entries.push(readMember(line, epochMs));
      continue;
    }
    // Lines of other kinds are a later release's, and can be done without.
    const { group: id, turn, port, since } = JSON.parse(line);
    if (id !== undefined) groups.set(BigInt(id), group = { entries: [], turns: [] });
    if (turn === undefined) continue;
    need(group && isWhole(since));
    group.turns.push({ member: entryAt(turn, port), sinceMs: since - epochMs });
  }
  return { writtenMs: header.written, groups };
}

function attempt(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}
