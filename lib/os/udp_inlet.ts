// UDP sockets that mostly receive. On Linux they are our own: the runtime's take a turn of the event
// loop for each datagram, and can neither enlarge their buffer nor say when it overflows.
import { isIpv4, parseIp } from "../net/ip.ts";
import { sleep, systemClock } from "./clock.ts";
import { type Libc, openLibc } from "./libc.ts";
import { breathe } from "./slices.ts";
import { bindUdp, type UdpOptions, type UdpPeer, type UdpSocket } from "./udp.ts";
import {
  AF_INET,
  AF_INET6,
  BATCH_SIZE,
  BatchReader,
  type Sender,
  SLOT_BYTES,
  writeAddress,
} from "./udp_batch.ts";

// Linux doubles this, up to twice net.core.rmem_max, and then holds some 10,000 announcements.
const BUFFER_BYTES = 4 << 20;
// Lets a busy socket gather a batch. A quiet one is read as soon as it has anything.
const GATHER_MS = 2;
// For a sandbox whose `shutdown` does not end a `poll`.
const LONGEST_WAIT_MS = 1000;
// Each waits on one of the runtime's 32 threads, which files and Web Crypto need too.
const MOST_SOCKETS = 8;

const [SOCK_DGRAM, SOCK_NONBLOCK, SOCK_CLOEXEC] = [2, 0o4000, 0o2000000];
const [SOL_SOCKET, SO_REUSEADDR, SO_RCVBUF, SO_MEMINFO] = [1, 2, 8, 55];
const [SK_MEMINFO_RCVBUF, SK_MEMINFO_DROPS] = [1, 8];
const [POLLIN, SHUT_RD] = [1, 0];

/** What to bind, and who hears of datagrams. */
export interface InletOptions extends Pick<UdpOptions, keyof UdpPeer | "shared" | "longestBytes"> {
  /** The bytes are only good until the next call. It must not throw. */
  onDatagram(bytes: Uint8Array, from: UdpPeer): void;
  /** Where it can be known, hears how many more the kernel has dropped: first 0, at the start. */
  onOverflow(dropped: number, bufferBytes: number): void;
  /** Hears why the socket is the runtime's, with the system's default buffer. */
  onFallback?(why: string): void;
}

interface System {
  readonly libc: Libc;
  readonly reader: BatchReader;
}

let system: System | undefined;
let openSockets = 0;

/** Loads what our own sockets need. Call it before giving up --allow-ffi. */
export function prepareInlets(): void {
  const libc = system ? undefined : openLibc();
  if (libc) system = { libc, reader: new BatchReader(libc) };
}

/** Binds a socket and starts receiving. Where ours will not do, the runtime's does, or says why. */
export async function bindInlet(options: InletOptions): Promise<UdpSocket> {
  prepareInlets();
  const own = bindOwn(options);
  if (typeof own === "number") return receive(system!, own, options);
  const socket = await bindUdp(options);
  options.onFallback?.(own);
  return socket;
}

// Gives the socket, or why there is none.
function bindOwn({ hostname, port, shared, longestBytes }: InletOptions): number | string {
  const ip = parseIp(hostname);
  if (!system) return "libc cannot be loaded, which takes Linux and --allow-ffi";
  if (Deno.permissions.querySync({ name: "net" }).state !== "granted") {
    return "--allow-net is limited to some addresses";
  }
  if (openSockets >= MOST_SOCKETS) return `only ${MOST_SOCKETS} sockets can have a larger one`;
  if (longestBytes > SLOT_BYTES) return "its datagrams are too long for a batch";
  if (!ip) return "its address is link-local";

  const { libc, reader } = system;
  const family = isIpv4(ip) ? AF_INET : AF_INET6;
  const socket = openRoomy(libc, family);
  libc.setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, Int32Array.of(Number(shared)), 4);
  const address = writeAddress(family, ip, port);
  // Asked first, so that a filter on system calls cannot leave us bound but deaf.
  if (reader.works(socket) && libc.bind(socket, address, address.length) === 0) return socket;
  libc.close(socket);
  return "the system refused socket, recvmmsg or bind";
}

// Asking gives less than not asking, where net.core.rmem_default was raised and rmem_max was not.
function openRoomy(libc: Libc, family: number): number {
  const open = (): number => libc.socket(family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  const socket = open();
  const usualBytes = memoryInfo(libc, socket)[SK_MEMINFO_RCVBUF];
  libc.setsockopt(socket, SOL_SOCKET, SO_RCVBUF, Int32Array.of(BUFFER_BYTES), 4);
  if (memoryInfo(libc, socket)[SK_MEMINFO_RCVBUF] >= usualBytes) return socket;
  libc.close(socket);
  return open();
}

const info = new Uint32Array(SK_MEMINFO_DROPS + 1);
const infoBytes = Uint32Array.of(info.byteLength);

// Good until the next call. A kernel before 4.12 gives zeros.
function memoryInfo(libc: Libc, socket: number): Uint32Array {
  libc.getsockopt(socket, SOL_SOCKET, SO_MEMINFO, info.fill(0), infoBytes);
  return info;
}

function receive({ libc, reader }: System, socket: number, options: InletOptions): UdpSocket {
  const bufferBytes = memoryInfo(libc, socket)[SK_MEMINFO_RCVBUF];
  if (bufferBytes > 0) options.onOverflow(0, bufferBytes);
  let open = true;
  let dropped = 0;
  const noteOverflow = (): void => {
    const before = dropped;
    dropped = memoryInfo(libc, socket)[SK_MEMINFO_DROPS];
    if (dropped !== before) options.onOverflow(dropped - before >>> 0, bufferBytes);
  };
  const run = async (): Promise<void> => {
    const watched = Int32Array.of(socket, POLLIN);
    for (let heardAtMs = -Infinity; open;) {
      const count = reader.read(socket, options.onDatagram);
      const isBusy = count > 1 || systemClock.monotonicMs() - heardAtMs < 2 * GATHER_MS;
      if (count > 0) {
        heardAtMs = systemClock.monotonicMs();
        noteOverflow();
      }
      if (count === BATCH_SIZE) await breathe();
      else if (count > 0 && isBusy) await sleep(systemClock, GATHER_MS);
      else await libc.poll(watched, 1n, LONGEST_WAIT_MS);
    }
    libc.close(socket);
    openSockets--;
  };
  openSockets++;
  // Not before our caller has the socket.
  const running = breathe().then(run);
  return {
    reply(bytes: Uint8Array, to: UdpPeer): void {
      const { address } = to as Sender;
      if (open) libc.sendto(socket, bytes, BigInt(bytes.length), 0, address, address.length);
    },
    close(): Promise<void> {
      // This ends a poll, even though it fails on a socket that has no peer.
      if (open) libc.shutdown(socket, SHUT_RD);
      open = false;
      return running;
    },
  };
}
