import type { Endpoint } from "../net/endpoint.ts";
import { writeAll } from "../os/files/streams.ts";
import { withConnection } from "../os/sockets/connect.ts";
import type { Clock } from "../os/time/clock.ts";

const LONGEST_REPLY_BYTES = 4096;

/** A question for an agent-check responder. */
export interface AgentQuestion {
  readonly endpoint: Endpoint;
  /** Sent first, as HAProxy's `agent-send` does. */
  readonly send?: string;
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly signal?: AbortSignal;
}

/** Runs an agent check and returns the reply line. As in HAProxy, it must end in CR or LF. */
export function askAgent(question: AgentQuestion): Promise<string> {
  return withConnection(question.endpoint, question, async (conn): Promise<string> => {
    if (question.send) await writeAll(conn, new TextEncoder().encode(question.send));
    const buffer = new Uint8Array(LONGEST_REPLY_BYTES);
    for (let length = 0; length < buffer.length;) {
      const count = await conn.read(buffer.subarray(length));
      if (count === null) throw new Error("it closed the connection before a whole line");
      length += count;
      const end = buffer.findIndex((byte): boolean => byte === 0x0a || byte === 0x0d);
      if (end >= 0) return new TextDecoder().decode(buffer.subarray(0, end));
    }
    throw new Error(`its line is longer than ${LONGEST_REPLY_BYTES} bytes`);
  });
}
