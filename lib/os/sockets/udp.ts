// Bound UDP sockets. Deno's own are twice as fast but need --unstable-net, which a package cannot
// switch on for itself, so node:dgram stands behind the same interface. Either can have a shortcut.
import { closeQuietly } from "../files/streams.ts";
import { breathe } from "../time/slices.ts";
import { BATCH_SIZE, Sender } from "./udp_batch.ts";
import { gather, MOST_INLETS } from "./udp_inlet.ts";
import { bindNodeSocket, sendOnNodeSocket } from "./udp_node.ts";
import { Shortcut } from "./udp_shortcut.ts";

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
  /** A longer datagram may arrive cut to this length, which is at most 4096. */
  readonly longestBytes: number;
  /** The receive buffer to ask for. Linux doubles it, up to twice `net.core.rmem_max`. */
  readonly bufferBytes?: number;
  /** Lets a datagram on a busy socket wait up to 20 ms for others, which takes far less CPU. */
  readonly gathers?: boolean;
  /** May give a reply. Both arrays are only good until the next call. It must not throw. */
  onDatagram(bytes: Uint8Array, from: UdpPeer): Uint8Array | void;
  /** Hears why a reply could not be sent. */
  onUnsent?(error: unknown): void;
  /** Where it can be known, hears how many more the kernel has dropped: first 0, at the start. */
  onOverflow?(dropped: number, bufferBytes: number): void;
  /** Hears why the socket has no shortcut, and so only the system's default buffer. */
  onSlowWay?(why: string): void;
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

// Either kind of the runtime's sockets.
interface RuntimeSocket {
  /** Starts receiving. `more` reads a batch in another way, and gives how many it found. */
  receive(take: (bytes: Uint8Array, from: UdpPeer) => void, more: () => number): void;
  send(bytes: Uint8Array, to: UdpPeer): Promise<unknown>;
  close(): Promise<void>;
}

let inlets = 0;

/** Binds a socket and starts receiving, though not before the caller has it. */
export async function bindUdp(options: UdpOptions): Promise<UdpSocket> {
  const { listenDatagram } = Deno as unknown as { listenDatagram?: ListenDatagram };
  const runtime = listenDatagram ? bindNative(listenDatagram, options) : await bindNode(options);
  const found = Shortcut.find(options);
  if (typeof found === "string") options.onSlowWay?.(found);
  const shortcut = typeof found === "string" ? undefined : found;
  const isInlet = shortcut && options.gathers && inlets < MOST_INLETS;

  let unsent = 0;
  const reply = (bytes: Uint8Array, to: UdpPeer): void => {
    if ((to instanceof Sender && shortcut!.send(bytes, to)) || isInlet) return;
    if (unsent >= MOST_UNSENT) return;
    // The runtime waits for room, and can say what is wrong.
    unsent++;
    runtime.send(bytes.slice(), { hostname: to.hostname, port: to.port })
      .catch((error): void => options.onUnsent?.(error))
      .finally((): void => void unsent--);
  };
  const take = (bytes: Uint8Array, from: UdpPeer): void => {
    const answer = options.onDatagram(bytes, from);
    if (answer) reply(answer, from);
  };

  if (isInlet) {
    inlets++;
    await runtime.close();
    breathe().then((): Promise<void> => gather(shortcut, take)).finally((): number => inlets--);
    return { reply, close: (): Promise<void> => shortcut.close() };
  }
  runtime.receive(take, (): number => shortcut?.read(take) ?? 0);
  return { reply, close: async () => void await Promise.all([shortcut?.close(), runtime.close()]) };
}

function bindNative(listenDatagram: ListenDatagram, options: UdpOptions): RuntimeSocket {
  const { hostname, port, shared } = options;
  const native = listenDatagram({ transport: "udp", hostname, port, reuseAddress: shared });
  let isOpen = true;
  let receiving: Promise<void> | undefined;
  const loop = async (...[take, more]: Parameters<RuntimeSocket["receive"]>): Promise<void> => {
    const incoming = new Uint8Array(options.longestBytes);
    for (let turns = 0; isOpen; turns++) {
      // Keeps turns short when the socket is never empty: see slices.ts.
      if (turns % BATCH_SIZE === 0) await breathe();
      // It fails once closed, or for an ICMP error about something that we sent.
      const first = await native.receive(incoming).catch((): undefined => undefined);
      if (first) take(first[0], first[1]);
      while (more() > 0) await breathe();
    }
  };
  return {
    receive: (take, more): void => void (receiving = loop(take, more)),
    send: async (bytes, to): Promise<unknown> => isOpen && await native.send(bytes, to),
    async close(): Promise<void> {
      isOpen = false;
      closeQuietly(native);
      await receiving;
    },
  };
}

async function bindNode(options: UdpOptions): Promise<RuntimeSocket> {
  const node = await bindNodeSocket(options, options.shared);
  return {
    receive(take, more): void {
      node.on("message", (bytes, { address, port }): void => {
        // A plain view, because a Buffer's `slice` does not copy.
        const view = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
        take(view, { hostname: address, port });
        more();
      });
    },
    send: (bytes, to): Promise<void> => sendOnNodeSocket(node, bytes, to),
    close: (): Promise<void> => new Promise((closed): void => void node.close(closed)),
  };
}
