// A baseline for Deno's own cost: it serves the same sockets as each program, but does no work.
/// <reference lib="deno.unstable" />
const [program, ...args] = Deno.args;
const hostname = "127.0.0.1";

async function serveUdp(port: number, echoes: boolean): Promise<void> {
  const socket = Deno.listenDatagram({ transport: "udp", hostname, port });
  const buffer = new Uint8Array(512);
  while (true) {
    const [bytes, from] = await socket.receive(buffer);
    if (!echoes) continue;
    bytes[2] |= 0x80;
    await socket.send(bytes, from);
  }
}

async function serveTcp(port: number, talk: (conn: Deno.Conn) => Promise<unknown>): Promise<void> {
  for await (const conn of Deno.listen({ hostname, port })) {
    talk(conn).catch((): void => {}).finally((): void => conn.close());
  }
}

async function echo(conn: Deno.Conn): Promise<void> {
  const buffer = new Uint8Array(512);
  for (let count; (count = await conn.read(buffer)) !== null;) {
    await conn.write(buffer.subarray(0, count));
  }
}

if (program === "hapgent") {
  const reply = new TextEncoder().encode("UP\n");
  serveTcp(Number(Deno.env.get("HAPGENT_PORT")), (conn): Promise<number> => conn.write(reply));
} else if (program === "litmus") {
  Deno.serve(
    { hostname, port: Number(args.at(-1)) },
    (): Response => new Response("Health: 100\n"),
  );
} else {
  const [announce, dns] = [...Deno.readTextFileSync(args.at(-1)!).matchAll(/127\.0\.0\.1:(\d+)/g)];
  serveUdp(Number(announce[1]), false);
  if (dns) await Promise.all([serveUdp(Number(dns[1]), true), serveTcp(Number(dns[1]), echo)]);
}
