import type { Endpoint } from "../../net/endpoint.ts";
import { closeQuietly } from "../files/streams.ts";
import type { Clock } from "../time/clock.ts";

/** Where {@link withConnection} connects: a host and port, or a Unix socket's path. */
export type Peer = Endpoint | { readonly path: string };

/** Connects, runs `talk` and closes, all within the limit. Throws `timed out` past it. */
export async function withConnection<T>(
  peer: Peer,
  limit: { readonly timeoutMs: number; readonly clock: Clock; readonly signal?: AbortSignal },
  talk: (conn: Deno.Conn) => Promise<T>,
): Promise<T> {
  limit.signal?.throwIfAborted();
  const over = new AbortController();
  const cutShort = Promise.withResolvers<never>();
  const cancel = limit.clock.after(
    limit.timeoutMs,
    (): void => cutShort.reject(new Error("timed out")),
  );
  const stop = (): void => cutShort.reject(new Error("stopped"));
  limit.signal?.addEventListener("abort", stop);
  let conn: Deno.Conn | undefined;
  const run = async (): Promise<T> => {
    conn = "path" in peer
      ? await Deno.connect({ transport: "unix", path: peer.path })
      : await Deno.connect({
        hostname: peer.host || "127.0.0.1",
        port: peer.port,
        signal: over.signal,
      });
    if (over.signal.aborted) conn.close();
    return await talk(conn);
  };
  try {
    return await Promise.race([run(), cutShort.promise]);
  } finally {
    cancel();
    limit.signal?.removeEventListener("abort", stop);
    over.abort();
    if (conn) closeQuietly(conn);
  }
}
