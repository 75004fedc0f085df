// The name and contents of a force file, which overrides the measured health of a service.
import { Buffer } from "node:buffer";
import { causeOf, hasCode } from "../errors.ts";
import { decodeText } from "../os/files/read_text.ts";
import type { ThrottledWarning } from "../os/log/log.ts";

/** The kinds of force, strongest first. */
export const FORCE_KINDS = ["down", "up", "health"] as const;

/** One of {@link FORCE_KINDS}. */
export type ForceKind = typeof FORCE_KINDS[number];

/** Used in place of a service's name, for a force that applies to every service. */
export const GLOBAL = "global";

/** What {@link isServiceName} accepts, for messages. */
export const SERVICE_NAME_RULE = "expected up to 200 letters, digits and _ : . -";

// Room for the largest reason that a request can hold.
const MOST_FILE_BYTES = 128 << 10;

/** Whether a config may give a service this name, which becomes part of its force files' names. */
export function fitsFileName(name: string): boolean {
  return /^(?!\.\.?$)[^/\p{Cc}\p{Cs}\u2028\u2029]+$/u.test(name) && name === name.trim() &&
    Buffer.byteLength(name) <= 200;
}

/** The stricter rule for a service name that comes from a client and is not in the config. */
export function isServiceName(name: string): boolean {
  return /^(?!\.\.?$)[\w:.-]{1,200}$/.test(name);
}

/** A force that is in place. */
export interface Force {
  readonly kind: ForceKind;
  readonly global: boolean;
  /** The file's lines, without control characters. A `health` force has its number on the last. */
  readonly lines: readonly string[];
  /** The health to report. For the kind `health`, it is a cap on the measured health. */
  readonly health: number;
}

/** The reason that was given for a force, as one line. */
export function reasonOf({ kind, lines }: Force): string {
  return (kind === "health" ? lines.slice(0, -1) : lines).join(" ");
}

/** The contents of a force's file. */
export function formatForce(reason: string, health?: number): Uint8Array {
  return new TextEncoder().encode(
    `${asText(reason)}\n${health === undefined ? "" : `${health}\n`}`,
  );
}

/** The force in a file, or nothing if there is no such file. Throws if it cannot tell which. */
export async function readForce(
  path: string,
  { kind, global }: Pick<Force, "kind" | "global">,
  warn: ThrottledWarning,
): Promise<Force | undefined> {
  const info = await Deno.stat(path).catch((error): void => {
    if (!hasCode(error, "ENOENT")) throw error;
  });
  if (!info) return undefined;
  let text = "";
  try {
    // Read only regular files: opening a named pipe could block for ever.
    if (info.isFile) text = decodeText(await firstBytes(path), "lossy");
  } catch (error) {
    if (hasCode(error, "ENOENT")) return undefined;
    warn(path, (): string => `cannot read ${path}, which still counts: ${causeOf(error)}`);
  }
  const lines = text.trimEnd().split("\n").map((line): string => asText(line).trimEnd());
  if (kind !== "health") return { kind, global, lines, health: kind === "up" ? 100 : 0 };
  const health = parseInt(lines[lines.length - 1], 10);
  if (Number.isNaN(health)) {
    warn(path, (): string => `${path} has no number on its last line, so it forces 0`);
  }
  return { kind, global, lines, health: Math.min(100, Math.max(0, health || 0)) };
}

async function firstBytes(path: string): Promise<Uint8Array> {
  const buffer = new Uint8Array(MOST_FILE_BYTES);
  using file = await Deno.open(path);
  return buffer.subarray(0, await file.read(buffer) ?? 0);
}

function asText(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]+/gu, " ");
}
