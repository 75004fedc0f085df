// Counts this host's TCP connections to a peer. It asks the kernel as `ss` does (sock_diag(7)),
// because a confined program cannot read /proc/net, and running `ss` needs --allow-run.
import { type Ip, isIpv4 } from "../../net/ip.ts";
import {
  AF_INET,
  AF_INET6,
  type Libc,
  openLibc,
  SOCK_CLOEXEC,
  SOCK_DGRAM,
  SOL_SOCKET,
} from "./libc.ts";

const [AF_NETLINK, NETLINK_SOCK_DIAG] = [16, 4];
const [NLMSG_DONE, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, NLM_F_DUMP] = [3, 20, 1, 0x300];
const [IPPROTO_TCP, TCP_ESTABLISHED, TCP_SYN_SENT] = [6, 1, 2];
const [INET_DIAG_REQ_BYTECODE, INET_DIAG_BC_D_COND] = [1, 8];
const SO_RCVTIMEO = 20;
// The header, then inet_diag_req_v2.
const FILTER_AT = 16 + 56;
const REPLY_BYTES = 32 << 10;

// Counts run one at a time, since each occupies one of the runtime's threads.
let lastCount: Promise<unknown> = Promise.resolve();

/**
 * How many connections to an address and port are open or opening, from any process in this network
 * namespace. Port 0 means any. Gives nothing where the system cannot say.
 */
export function countConnections(ip: Ip, port: number): Promise<number | undefined> {
  const libc = openLibc();
  const counting = lastCount.then(() => libc && count(libc, ip, port));
  lastCount = counting;
  return counting;
}

async function count(libc: Libc, ip: Ip, port: number): Promise<number | undefined> {
  const fd = libc.socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
  if (fd < 0) return undefined;
  try {
    libc.setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, new BigInt64Array([5n, 0n]), 16);
    let total = 0;
    // An IPv6 socket can have an IPv4 peer.
    for (const family of isIpv4(ip) ? [AF_INET, AF_INET6] : [AF_INET6]) {
      const found = await countReplies(libc, fd, request(family, ip, port));
      if (found === undefined) return undefined;
      total += found;
    }
    return total;
  } finally {
    libc.close(fd);
  }
}

// Little-endian, as both of Deno's Linux targets are.
function request(family: number, ip: Ip, port: number): Uint8Array<ArrayBuffer> {
  const address = isIpv4(ip) ? ip.subarray(12) : ip;
  const filterBytes = 12 + address.length;
  const bytes = new Uint8Array(FILTER_AT + 4 + filterBytes);
  const view = new DataView(bytes.buffer);
  view.setUint32(0, bytes.length, true);
  view.setUint16(4, SOCK_DIAG_BY_FAMILY, true);
  view.setUint16(6, NLM_F_REQUEST | NLM_F_DUMP, true);
  bytes.set([family, IPPROTO_TCP], 16);
  view.setUint32(20, 1 << TCP_ESTABLISHED | 1 << TCP_SYN_SENT, true);

  view.setUint16(FILTER_AT, 4 + filterBytes, true);
  view.setUint16(FILTER_AT + 2, INET_DIAG_REQ_BYTECODE, true);
  // One condition, on the destination. A jump to the filter's end accepts; one past it rejects.
  bytes.set([INET_DIAG_BC_D_COND, filterBytes, filterBytes + 4], FILTER_AT + 4);
  bytes.set([isIpv4(ip) ? AF_INET : AF_INET6, 8 * address.length], FILTER_AT + 8);
  view.setInt32(FILTER_AT + 12, port || -1, true);
  bytes.set(address, FILTER_AT + 16);
  return bytes;
}

async function countReplies(
  libc: Libc,
  fd: number,
  question: Uint8Array<ArrayBuffer>,
): Promise<number | undefined> {
  if (await libc.send(fd, question, BigInt(question.length), 0) < 0) return undefined;
  const reply = new Uint8Array(REPLY_BYTES);
  const view = new DataView(reply.buffer);
  for (let found = 0;;) {
    const length = Number(await libc.recv(fd, reply, BigInt(REPLY_BYTES), 0));
    if (length <= 0) return undefined;
    for (let at = 0; at < length; at += view.getUint32(at, true) + 3 & ~3, found++) {
      const type = view.getUint16(at + 4, true);
      if (type === SOCK_DIAG_BY_FAMILY) continue;
      // The last message carries the outcome.
      return type === NLMSG_DONE && view.getInt32(at + 16, true) === 0 ? found : undefined;
    }
  }
}
