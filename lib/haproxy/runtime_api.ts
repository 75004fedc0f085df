// A client of HAProxy's admin socket.
import { quote } from "../errors.ts";
import type { Clock } from "../os/clock.ts";
import { type Peer, withConnection } from "../os/connect.ts";
import { writeAll } from "../os/streams.ts";

const TIMEOUT_MS = 10_000;
const LONGEST_REPLY_CHARS = 64 << 20;
const PROMPT = "\n> ";
// HAProxy 2.4 and 2.5 hide `add server` behind the second; later releases accept it.
const PREAMBLE = ["prompt", "experimental-mode on"];

// HAProxy 3.2.0 freezes on over 16 KiB of commands at once, and aborts when the client then closes.
const MOST_BYTES_AT_ONCE = 8000;

/** Cuts steps into lots that are safe to send at once. A step's commands stay together. */
export function inLots<Step extends { readonly commands: readonly string[] }>(
  steps: readonly Step[],
): Step[][] {
  const lots: Step[][] = [];
  let room = 0;
  for (const step of steps) {
    const bytes = step.commands.reduce((sum, { length }): number => sum + length + 1, 0);
    if (lots.length === 0 || bytes > room) {
      lots.push([]);
      room = MOST_BYTES_AT_ONCE;
    }
    lots.at(-1)!.push(step);
    room -= bytes;
  }
  return lots;
}

/** One way to reach an HAProxy. */
export interface RuntimeApi {
  /** Runs commands in order on one connection, and gives each one's trimmed reply. */
  run(commands: readonly string[]): Promise<string[]>;
}

/** Connects anew for each call, so that it always talks to the current process. */
export function runtimeApi(peer: Peer, clock: Clock): RuntimeApi {
  return {
    async run(commands: readonly string[]): Promise<string[]> {
      if (commands.length === 0) return [];
      const smuggler = commands.find((command): boolean => !isOneCommand(command));
      if (smuggler !== undefined) throw new Error(`${quote(smuggler)} is not one command`);
      const script = new TextEncoder().encode(`${[...PREAMBLE, ...commands, "quit"].join("\n")}\n`);
      const transcript = await withConnection(peer, { timeoutMs: TIMEOUT_MS, clock }, (conn) =>
        // Both at once, since HAProxy stops reading while its replies go unread.
        Promise.all([readAll(conn), writeAll(conn, script)]));
      return splitReplies(transcript[0], PREAMBLE.length + commands.length).slice(PREAMBLE.length);
    },
  };
}

/** Whether HAProxy reads text as one command: no separator, escape, payload or control character. */
export function isOneCommand(text: string): boolean {
  return /^[ -~]+$/.test(text) && !/[;\\]|<</.test(text);
}

async function readAll(conn: Deno.Conn): Promise<string> {
  const buffer = new Uint8Array(64 << 10);
  const decoder = new TextDecoder();
  let text = "";
  for (let count; (count = await conn.read(buffer)) !== null;) {
    text += decoder.decode(buffer.subarray(0, count), { stream: true });
    if (text.length > LONGEST_REPLY_CHARS) throw new Error("its reply is longer than 64 MiB");
  }
  return text;
}

/** Cuts a session at its prompts. One that ends early throws: half a list must not pass for all. */
export function splitReplies(transcript: string, count: number): string[] {
  const replies = transcript.split(PROMPT);
  if (replies.length <= count) {
    throw new Error(
      replies.length === 1 && transcript.trim() !== ""
        ? `it is no HAProxy admin socket: it said ${quote(transcript.trim())}`
        : "it closed the connection early",
    );
  }
  return replies.slice(0, count).map((reply): string => reply.trim());
}
