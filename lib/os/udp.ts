// Bound UDP sockets. Deno's own are twice as fast but need --unstable-net, which a package cannot
// switch on for itself, so node:dgram stands behind the same interface.
import type { Socket } from "node:dgram";
import { breathe } from "./slices.ts";
import { closeQuietly } from "./streams.ts";

// Keeps turns short when the socket is never empty: see slices.ts.
const MOST_PER_TURN = 60;
// The runtime queues replies without limit.
const MOST_UNSENT = 1024;

/** Where a datagram came from, or goes to. */
export interface UdpPeer {
  readonly hostname: string;
  readonly port: number;
}

/** What to bind, and who hears of datagrams. */
export interface UdpOptions extends UdpPeer {
  /** Lets other processes bind the port too, as multicast listeners must. */
  readonly shared: boolean;
  /** A longer datagram may arrive cut to this length. */
  readonly longestBytes: number;
  /** Reads kept pending at once. With several, a busy socket's replies go out in cheaper runs. */
  readonly lanes?: number;
  /** May give a reply. Both arrays are only good until the next call. It must not throw. */
  onDatagram(bytes: Uint8Array, from: UdpPeer): Uint8Array | void;
  /** Hears why a reply could not be sent. */
  onUnsent?(error: unknown): void;
}

/** A bound socket. */
export interface UdpSocket {
  /** Sends to a peer that this socket has heard from, if it can do so now. Bytes are only lent. */
  reply(bytes: Uint8Array, to: UdpPeer): void;
  /** Resolves once the port is free again. */
  close(): Promise<void>;
}

// The unstable API's types, which a package may not pull in either.
interface NativeSocket {
  receive(buffer: Uint8Array): Promise<[Uint8Array, UdpPeer]>;
  send(bytes: Uint8Array, to: UdpPeer): Promise<number>;
  close(): void;
}
type ListenDatagram = (
  options: UdpPeer & { transport: "udp"; reuseAddress: boolean },
) => NativeSocket;

/** Binds a socket and starts receiving. */
export async function bindUdp(options: UdpOptions): Promise<UdpSocket> {
  const { listenDatagram } = Deno as unknown as { listenDatagram?: ListenDatagram };
  return listenDatagram ? bindNative(listenDatagram, options) : await bindNode(options);
}

function bindNative(listenDatagram: ListenDatagram, options: UdpOptions): UdpSocket {
  const { hostname, port, shared } = options;
  const native = listenDatagram({ transport: "udp", hostname, port, reuseAddress: shared });
  let open = true;
  const receive = async (): Promise<void> => {
    const incoming = new Uint8Array(options.longestBytes);
    let outgoing = new Uint8Array();
    for (let count = 1; open; count++) {
      if (count % MOST_PER_TURN === 0) await breathe();
      let received: [Uint8Array, UdpPeer];
      try {
        received = await native.receive(incoming);
      } catch {
        // Closed, or an ICMP error about something that we sent.
        continue;
      }
      const reply = options.onDatagram(received[0], received[1]);
      if (!reply) continue;
      if (reply.length > outgoing.length) outgoing = new Uint8Array(2 * reply.length);
      outgoing.set(reply);
      try {
        await native.send(outgoing.subarray(0, reply.length), received[1]);
      } catch (error) {
        if (open) options.onUnsent?.(error);
      }
    }
  };
  const receiving = Promise.all(Array.from({ length: options.lanes ?? 1 }, receive));
  return {
    reply: boundedSender((bytes, to) => native.send(bytes, to), options),
    async close(): Promise<void> {
      open = false;
      closeQuietly(native);
      await receiving;
    },
  };
}

/** Binds a node:dgram socket, which alone can choose a TTL, and an interface by its name. */
export async function bindNodeSocket(local: UdpPeer, shared: boolean = false): Promise<Socket> {
  const { createSocket } = await import("node:dgram");
  const type = local.hostname.includes(":") ? "udp6" : "udp4";
  const socket = createSocket({ type, reuseAddr: shared });
  const bound = Promise.withResolvers<void>();
  // This listener stays, so that a later ICMP error is not an uncaught one.
  socket.on("error", bound.reject);
  socket.bind({ address: local.hostname, port: local.port }, bound.resolve);
  try {
    await bound.promise;
  } catch (error) {
    socket.close();
    throw error;
  }
  return socket;
}

/** Sends on a node:dgram socket. */
export function sendOnNodeSocket(socket: Socket, bytes: Uint8Array, to: UdpPeer): Promise<void> {
  return new Promise((resolve: () => void, reject: (error: Error) => void): void => {
    socket.send(bytes, to.port, to.hostname, (error): void => error ? reject(error) : resolve());
  });
}

function boundedSender(
  send: (bytes: Uint8Array, to: UdpPeer) => Promise<unknown>,
  { onUnsent }: UdpOptions,
): UdpSocket["reply"] {
  let unsent = 0;
  return (bytes: Uint8Array, to: UdpPeer): void => {
    if (unsent >= MOST_UNSENT) return;
    unsent++;
    send(bytes.slice(), to).catch((error): void => onUnsent?.(error))
      .finally((): void => void unsent--);
  };
}

async function bindNode(options: UdpOptions): Promise<UdpSocket> {
  const node = await bindNodeSocket(options, options.shared);
  const reply = boundedSender((bytes, to) => sendOnNodeSocket(node, bytes, to), options);
  node.on("message", (bytes, { address, port }): void => {
    // A plain view, because a Buffer's `slice` does not copy.
    const view = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
    const from = { hostname: address, port };
    const answer = options.onDatagram(view, from);
    if (answer) reply(answer, from);
  });
  return {
    reply,
    close: (): Promise<void> => new Promise((closed): void => void node.close(closed)),
  };
}
