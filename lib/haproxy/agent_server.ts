import { writeAll } from "../os/files/streams.ts";
import type { Logger } from "../os/log/log.ts";
import { type Client, serveTcp } from "../os/sockets/tcp.ts";
import { type Clock, endsWithin } from "../os/time/clock.ts";

const MOST_CONNECTIONS = 512;
const DISCARD_LIMIT_MS = 1000;
const LONGEST_REQUEST_BYTES = 1024;
// Long enough for a TCP retransmission: a mistaken "bad input" reply takes a server down.
const FIRST_BYTE_WAIT_MS = 1000;
// HAProxy's `agent-send` adds no line ending, so after this wait a partial line counts as whole.
const LINE_END_WAIT_MS = 250;

/** One agent check that awaits its reply. */
export interface AgentRequest {
  /**
   * Reads the request's lines, without their endings. Stops once the first line is complete, or
   * after a short timeout, a half-close or 1 KiB, so the first line may be partial or empty.
   * `firstByteWaitMs` overrides the timeout for the first byte. Call it at most once.
   */
  readLines(firstByteWaitMs?: number): Promise<string[]>;
}

/** What {@link serveAgentChecks} needs. */
export interface AgentService {
  readonly clock: Clock;
  readonly log: Logger;
  /** The whole reply, as from `formatAgentReply`. An async reply must enforce its own timeout. */
  reply(request: AgentRequest): string | Promise<string>;
}

/** Gives each connection one reply and a close, until the listener is closed. */
export function serveAgentChecks(listener: Deno.TcpListener, service: AgentService): Promise<void> {
  const { clock, log } = service;
  const discarded = new Uint8Array(16 << 10);
  let last = { line: "", bytes: new Uint8Array() };

  async function handle({ conn, hold, renew }: Client): Promise<void> {
    let line = service.reply({
      readLines: (waitMs): Promise<string[]> => readLines(conn, clock, waitMs),
    });
    if (typeof line !== "string") {
      hold();
      line = await line;
      renew();
    }
    if (line !== last.line) last = { line, bytes: new TextEncoder().encode(line) };
    await writeAll(conn, last.bytes);
    // Closing with unread input sends a TCP reset, which can make the client lose the reply.
    await conn.closeWrite();
    while (await conn.read(discarded) !== null);
  }

  const limits = { maxConnections: MOST_CONNECTIONS, timeoutMs: DISCARD_LIMIT_MS };
  return serveTcp(listener, { ...limits, clock, log, handle });
}

async function readLines(
  conn: Deno.TcpConn,
  clock: Clock,
  firstByteWaitMs: number = FIRST_BYTE_WAIT_MS,
): Promise<string[]> {
  const buffer = new Uint8Array(LONGEST_REQUEST_BYTES);
  let length = 0;
  const readMore = async (): Promise<boolean> => {
    const count = await conn.read(buffer.subarray(length));
    length += count ?? 0;
    return count !== null;
  };
  const isWhole = (): boolean =>
    length === buffer.length || buffer.includes(0x0a) || buffer.includes(0x0d);
  const readRest = async (): Promise<void> => {
    while (!isWhole() && await readMore());
  };
  if (await endsWithin(clock, firstByteWaitMs, readMore()) && !isWhole()) {
    await endsWithin(clock, LINE_END_WAIT_MS, readRest());
  }
  return new TextDecoder().decode(buffer.subarray(0, length)).split(/\r\n?|\n/);
}
