// Bound UDP sockets. Deno's own are twice as fast but need --unstable-net, which a package cannot
// switch on for itself, so node:dgram stands behind the same interface. Either can have a shortcut.
import { sleep, systemClock } from "./clock.ts";
import { breathe } from "./slices.ts";
import { closeQuietly } from "./streams.ts";
import { BATCH_SIZE, Sender } from "./udp_batch.ts";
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
  /** How long a busy socket is left to gather a batch. A quiet one is read at once. */
  readonly gatherMs?: number;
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

// What the two kinds of socket share: handing datagrams over, and sending replies.
class Post {
  readonly shortcut: Shortcut | undefined;
  readonly #options: UdpOptions;
  readonly #send: (bytes: Uint8Array, to: UdpPeer) => Promise<unknown>;
  #unsent = 0;
  isOpen = true;

  constructor(options: UdpOptions, send: (bytes: Uint8Array, to: UdpPeer) => Promise<unknown>) {
    this.#options = options;
    this.#send = send;
    const found = Shortcut.find(options);
    if (typeof found === "string") options.onSlowWay?.(found);
    else this.shortcut = found;
  }

  readonly deliver = (bytes: Uint8Array, from: UdpPeer): void => {
    const reply = this.#options.onDatagram(bytes, from);
    if (reply) this.reply(reply, from);
  };

  readonly reply = (bytes: Uint8Array, to: UdpPeer): void => {
    if (to instanceof Sender && this.shortcut!.send(bytes, to)) return;
    if (!this.isOpen || this.#unsent >= MOST_UNSENT) return;
    // The runtime waits for room, and can say what is wrong.
    this.#unsent++;
    this.#send(bytes.slice(), { hostname: to.hostname, port: to.port })
      .catch((error): void => void (this.isOpen && this.#options.onUnsent?.(error)))
      .finally((): void => void this.#unsent--);
  };

  close(): void {
    this.isOpen = false;
    this.shortcut?.close();
  }
}

/** Binds a socket and starts receiving. */
export async function bindUdp(options: UdpOptions): Promise<UdpSocket> {
  const { listenDatagram } = Deno as unknown as { listenDatagram?: ListenDatagram };
  return listenDatagram ? bindNative(listenDatagram, options) : await bindNode(options);
}

function bindNative(listenDatagram: ListenDatagram, options: UdpOptions): UdpSocket {
  const { hostname, port, shared } = options;
  const native = listenDatagram({ transport: "udp", hostname, port, reuseAddress: shared });
  const post = new Post(options, (bytes, to) => native.send(bytes, to));
  // Not before our caller has the socket.
  const receiving = breathe().then((): Promise<void> => receive(native, post, options));
  return {
    reply: post.reply,
    async close(): Promise<void> {
      post.close();
      closeQuietly(native);
      await receiving;
    },
  };
}

async function receive(native: NativeSocket, post: Post, options: UdpOptions): Promise<void> {
  const { gatherMs = 0 } = options;
  const incoming = new Uint8Array(options.longestBytes);
  for (let turns = 1, heardAtMs = -Infinity; post.isOpen; turns++) {
    // Keeps turns short when the socket is never empty: see slices.ts.
    if (turns % BATCH_SIZE === 0) await breathe();
    // It fails once closed, or for an ICMP error about something that we sent.
    const first = await native.receive(incoming).catch((): undefined => undefined);
    if (first) post.deliver(first[0], first[1]);
    if (!post.shortcut) continue;

    const nowMs = systemClock.monotonicMs();
    if (nowMs - heardAtMs < 2 * gatherMs) await sleep(systemClock, gatherMs);
    heardAtMs = nowMs;
    for (let count; (count = post.shortcut.read(post.deliver)) > 0;) {
      await (count < BATCH_SIZE && gatherMs > 0 ? sleep(systemClock, gatherMs) : breathe());
    }
  }
}

async function bindNode(options: UdpOptions): Promise<UdpSocket> {
  const node = await bindNodeSocket(options, options.shared);
  const post = new Post(options, (bytes, to) => sendOnNodeSocket(node, bytes, to));
  node.on("message", (bytes, { address, port }): void => {
    // A plain view, because a Buffer's `slice` does not copy.
    const view = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
    post.deliver(view, { hostname: address, port });
    post.shortcut?.read(post.deliver);
  });
  return {
    reply: post.reply,
    close(): Promise<void> {
      post.close();
      return new Promise((closed): void => void node.close(closed));
    },
  };
}
