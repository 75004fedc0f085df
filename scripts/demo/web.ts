// The demo's web server: web.ts ADDRESS PORT TEXT. It answers with TEXT, after a delay for /slow.
import { sleep, systemClock } from "../../lib/os/time/clock.ts";

const SLOW_MS = 500;
const [hostname, port, text] = Deno.args;

Deno.serve(
  { hostname, port: Number(port), onListen: (): void => console.error("listening") },
  async ({ url }): Promise<Response> => {
    if (url.endsWith("/slow")) await sleep(systemClock, SLOW_MS);
    return new Response(text, { headers: { connection: "close" } });
  },
);
