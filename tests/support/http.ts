import { RequestReader } from "../../lib/http/request.ts";
import { writeAll } from "../../lib/os/files/streams.ts";

/** Sends text as it is to a loopback port, and gives all that comes back before the close. */
export async function exchange(port, text, { halfClose = false } = {}) {
  const conn = await Deno.connect({ hostname: "127.0.0.1", port });
  await writeAll(conn, new TextEncoder().encode(text));
  if (halfClose) await conn.closeWrite();
  return await new Response(conn.readable).text();
}

/** Every request in the bytes, which arrive in pieces of the sizes that `size` gives. */
export async function* requestsIn(bytes, mostBodyBytes, size = () => Infinity) {
  let at = 0;
  const reader = new RequestReader({
    read(into) {
      const piece = bytes.subarray(at, at + Math.min(into.length, size()));
      into.set(piece);
      at += piece.length;
      return Promise.resolve(piece.length || null);
    },
  });
  for (let head; (head = await reader.head());) {
    yield { ...head, body: await reader.body(head, mostBodyBytes, () => Promise.resolve()) };
  }
}
