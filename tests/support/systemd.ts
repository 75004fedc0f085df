import { start } from "./process.ts";
import { scratchFolder } from "./scratch.ts";

const RECEIVE = `
  const socket = Deno.listenDatagram({ transport: "unixpacket", path: Deno.args[0] });
  console.error("bound");
  for await (const [bytes] of socket) console.error(new TextDecoder().decode(bytes));`;

/** The socket on which systemd hears from a service. Start the program with its `env`. */
export async function notifySocket() {
  const folder = scratchFolder();
  const path = folder.path("notify");
  const receiver = start([Deno.execPath(), "eval", "--unstable-net", RECEIVE, path]);
  await receiver.logged("bound");
  Deno.chmodSync(path, 0o777);
  return {
    env: { NOTIFY_SOCKET: path },
    /** Every field so far, such as `READY=1`. */
    fields: () => receiver.stderr.split("\n").slice(1, -1),
    /** Waits until a text or pattern has been sent `count` times. */
    heard: receiver.logged,
    async [Symbol.asyncDispose]() {
      await receiver[Symbol.asyncDispose]();
      folder[Symbol.dispose]();
    },
  };
}
