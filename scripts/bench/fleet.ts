// A listener to measure, and a made-up fleet that announces to it.
/// <reference lib="deno.unstable" />
import { sleep, systemClock } from "../../lib/os/clock.ts";
import { generateKeyHex } from "../../lib/protocol/key.ts";
import { Hmac } from "../../lib/protocol/sha256.ts";
import { type Background, type Processes, unusedPort } from "../processes.ts";
import type { Contender } from "./harness.ts";
import { udpDrops } from "./usage.ts";

export const PSK: string = generateKeyHex();
// Web Crypto could not keep up. Every listener under test checks these with its own code.
const HMAC = new Hmac(Uint8Array.fromHex(PSK));
const PREFIX = new TextEncoder().encode("RGAP announce");
const hostname = "127.0.0.1";

/** A running listener with group 1000. */
export interface BenchListener {
  readonly process: Background;
  readonly port: number;
  /** Counted from its eventlog, if it has one. */
  readonly events: { joins: number; leaves: number };
}

/** Starts a listener on a config that the original reads too. */
export async function startListener(
  { argv }: Contender,
  processes: Processes,
  expire: string,
  outputs: { kind: string; spec?: object }[],
): Promise<BenchListener> {
  const port = unusedPort();
  const config = {
    listen: [`${hostname}:${port}`],
    groups: [{ id: 1000, psk: PSK, expire }],
    outputs,
  };
  const file = processes.write("rgap.yaml", JSON.stringify(config));
  const events = { joins: 0, leaves: 0 };
  const onLine = (line: string): void => {
    if (line.includes(" has joined ")) events.joins++;
    if (line.includes(" has left ")) events.leaves++;
  };
  // The original logs every DNS query, which must not cost it a reader's time.
  const options = outputs.some(({ kind }) => kind === "eventlog") ? { onLine } : { isQuiet: true };
  const process = processes.start([...argv, "listener", "-c", file], options);
  await processes.until("the listener", (): boolean => udpDrops(port) !== undefined);
  return { process, port, events };
}

/** Version 1 announcements of members 0 to `members` - 1, in turn. */
export interface Traffic {
  readonly members: number;
  /** One for each member if absent. */
  readonly count?: number;
  readonly perSecond: number;
  /** Takes a core, and wakes the listener for each. Otherwise each timer tick sends a burst. */
  readonly isSpaced?: boolean;
  readonly isForged?: boolean;
  /** The Unix time that all of them carry, instead of the present. */
  readonly timeMs?: number;
}

/** Sends the traffic. After a delay of its own it does not rush to catch up. */
export async function send(port: number, traffic: Traffic): Promise<void> {
  const { members, count = members, perSecond, isSpaced, isForged, timeMs } = traffic;
  const socket = Deno.listenDatagram({ transport: "udp", hostname, port: 0 });
  const to = { transport: "udp", hostname, port } as const;
  const datagram = new Uint8Array(66);
  const view = new DataView(datagram.buffer);
  const [body, signature] = [datagram.subarray(0, 34), datagram.subarray(34)];
  view.setUint16(0, 0x0100);
  view.setBigUint64(2, 1000n);
  view.setUint16(28, 0xffff);
  let dueMs = performance.now();
  for (let index = 0; index < count; index++) {
    while (performance.now() < dueMs) if (!isSpaced) await sleep(systemClock, 0);
    view.setBigInt64(10, BigInt((timeMs ?? Date.now()) * 1000));
    view.setUint32(30, 0x7f010000 + index % members);
    HMAC.sign(PREFIX, body, signature);
    if (isForged) datagram[65] ^= 1;
    await socket.send(datagram, to);
    dueMs = Math.max(dueMs + 1000 / perSecond, performance.now() - 4);
  }
  socket.close();
}

/** Announces members again and again until the listener has them all. */
export function fill(
  { port }: BenchListener,
  processes: Processes,
  members: number,
  isFull: () => boolean | Promise<boolean>,
): Promise<void> {
  return processes.until(`${members} members to join`, async (): Promise<boolean> => {
    await send(port, { members, perSecond: 10_000 });
    return await isFull();
  });
}
