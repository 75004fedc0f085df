import { causeOf, hasCode } from "../../errors.ts";
import type { Endpoint } from "../../net/endpoint.ts";
import { closeQuietly } from "../files/streams.ts";
import { type Logger, throttle } from "../log/log.ts";
import { type Clock, sleep } from "../time/clock.ts";
import { bindEndpoint } from "./bind.ts";

const ACCEPT_PAUSE_MS = 100;
const SHED_PAUSE_MS = 5;
// After a failed accept the limit is lowered for at most this long, and never so far that ordinary
// health checks would evict each other.
const LOWERED = { forMs: 60_000, least: 16 };

/** Opens a TCP port. Throws a `UserError` that names it. */
export function listenTcp(endpoint: Endpoint): Promise<Deno.TcpListener> {
  return bindEndpoint(
    endpoint,
    "TCP",
    (hostname): Deno.TcpListener => Deno.listen({ hostname, port: endpoint.port }),
  );
}

/** A client's connection, which is closed when its handler returns or its time runs out. */
export interface Client {
  readonly conn: Deno.TcpConn;
  /** Starts the time limit again, after the client has done something useful. */
  renew(): void;
  /** Suspends the time limit until the next `renew`, while the client is waiting for the server. */
  hold(): void;
}

/** Limits and the handler for {@link serveTcp}. */
export interface TcpService {
  /**
   * At this limit, a new connection evicts the oldest of the larger class: those on `hold`, or the
   * rest. So a flood of one class leaves half the capacity to the other.
   */
  readonly maxConnections: number;
  /** How long a connection lives after its accept or last `renew`. It may live up to 25% longer. */
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly log: Logger;
  handle(client: Client): Promise<void>;
}

/**
 * Serves connections until the listener is closed, then closes those still open.
 * Idle clients cannot lock others out, and running out of descriptors neither stops nor spins it.
 */
export async function serveTcp(listener: Deno.TcpListener, service: TcpService): Promise<void> {
  const { clock } = service;
  const warn = throttle(service.log, clock);
  // In order of deadline. One sweep checks them all: a timer each would cost more than an accept.
  const deadlines = new Map<Deno.TcpConn, number>();
  const held = new Set<Deno.TcpConn>();
  let capacity = service.maxConnections;
  let loweredUntilMs = 0;
  let cancelSweep: (() => void) | undefined;

  const count = (): number => deadlines.size + held.size;
  const drop = (conn: Deno.TcpConn): void => {
    if (deadlines.delete(conn) || held.delete(conn)) closeQuietly(conn);
  };
  const shedBelow = (limit: number): void => {
    while (count() >= limit) {
      drop((held.size > deadlines.size ? held : deadlines).keys().next().value!);
    }
  };
  const sweep = (): void => {
    const nowMs = clock.monotonicMs();
    for (const [conn, deadlineMs] of deadlines) {
      if (deadlineMs > nowMs) break;
      drop(conn);
    }
    if (count() < capacity / 2 || nowMs >= loweredUntilMs) capacity = service.maxConnections;
    cancelSweep = count() > 0 ? clock.after(service.timeoutMs / 4, sweep) : undefined;
  };
  const watch = (conn: Deno.TcpConn): void => {
    deadlines.set(conn, clock.monotonicMs() + service.timeoutMs);
    cancelSweep ??= clock.after(service.timeoutMs / 4, sweep);
  };
  const serve = async (conn: Deno.TcpConn): Promise<void> => {
    const renew = (): void => {
      if (deadlines.delete(conn) || held.delete(conn)) watch(conn);
    };
    const hold = (): void => {
      if (deadlines.delete(conn)) held.add(conn);
    };
    try {
      await service.handle({ conn, renew, hold });
    } catch (error) {
      if ((deadlines.has(conn) || held.has(conn)) && !isPeerGone(error)) {
        warn("handle", (): string => `a connection failed: ${causeOf(error)}`);
      }
    } finally {
      drop(conn);
    }
  };

  while (true) {
    try {
      const conn = await listener.accept();
      shedBelow(capacity);
      watch(conn);
      serve(conn);
    } catch (error) {
      if (error instanceof Deno.errors.BadResource) break;
      if (isPeerGone(error)) continue;
      warn("accept", (): string => `cannot accept a connection: ${causeOf(error)}`);
      if (count() === 0) await sleep(clock, ACCEPT_PAUSE_MS);
      else {
        // Most likely out of descriptors, so close half the connections. Pause first so that new
        // ones get their reply, and after, since a descriptor is freed only when its read ends.
        await sleep(clock, SHED_PAUSE_MS);
        const half = Math.max(1, Math.ceil(count() / 2));
        shedBelow(half);
        capacity = Math.min(service.maxConnections, Math.max(LOWERED.least, half));
        loweredUntilMs = clock.monotonicMs() + LOWERED.forMs;
        await sleep(clock, 0);
      }
    }
  }
  cancelSweep?.();
  for (const conn of [...deadlines.keys(), ...held]) drop(conn);
}

function isPeerGone(error: unknown): boolean {
  return hasCode(error, "ECONNRESET", "ECONNABORTED", "EPIPE", "ENOTCONN", "ETIMEDOUT");
}
