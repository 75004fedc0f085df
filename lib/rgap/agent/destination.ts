import type { Socket } from "node:dgram";
import { causeOf } from "../../errors.ts";
import { isMulticast, parseIp } from "../../net/ip.ts";
import type { Clock } from "../../os/clock.ts";
import { FaultLog } from "../../os/fault_log.ts";
import { findLocalAddress, isLinkLocal } from "../../os/interfaces.ts";
import type { Logger } from "../../os/log.ts";
import { bindNodeSocket, sendOnNodeSocket } from "../../os/udp.ts";
import { formatLinkAddress, type LinkAddress, withZoneAsInterface } from "../link_address.ts";
import type { AddressBook } from "./address_book.ts";
import type { OnReply, Sink } from "./announcer.ts";

// A NAT keeps a busy flow pointed at a peer that has gone, so one with no reply gets a new port.
const SILENT_PORT_MS = 5000;
// An old socket stays open this long for what is still on its way.
const LINGER_MS = 2000;

/** What all of an agent's destinations share. */
export interface DestinationContext {
  readonly names: AddressBook;
  readonly clock: Clock;
  readonly log: Logger;
}

interface Port {
  readonly source: string;
  readonly socket: Promise<Socket>;
  provenAtMs: number;
}

/** One `--dst`. Its interface is looked up for every datagram, since that can change. */
export class Destination implements Sink {
  readonly title: string;
  readonly isMulticast: boolean;
  onReply: OnReply | undefined;
  readonly #address: LinkAddress;
  readonly #ttl: number | undefined;
  readonly #context: DestinationContext;
  readonly #faults: FaultLog;
  #port: Port | undefined;
  #isClosed = false;

  constructor(address: LinkAddress, ttl: number | undefined, context: DestinationContext) {
    const ip = parseIp(withZoneAsInterface(address).host);
    this.title = formatLinkAddress(address);
    this.isMulticast = ip !== undefined && isMulticast(ip);
    this.#address = address;
    this.#ttl = ttl;
    this.#context = context;
    this.#faults = new FaultLog(context.log, context.clock);
  }

  /** Says whether it was sent. A failure is logged, never thrown. */
  async send(datagram: Uint8Array): Promise<boolean> {
    try {
      const resolved = await this.#context.names.addressOf(this.#address.host || "127.0.0.1");
      if (this.#isClosed) return false;
      await this.#sendTo(resolved, datagram);
      this.#faults.recovered(`sending to ${this.title} works again`);
      return true;
    } catch (error) {
      this.#faults.failed(`cannot send to ${this.title}: ${causeOf(error)}`);
      this.#dropPort();
      return false;
    }
  }

  close(): void {
    this.#isClosed = true;
    this.#dropPort();
  }

  async #sendTo(resolved: string, datagram: Uint8Array): Promise<void> {
    const { host, via } = withZoneAsInterface({ ...this.#address, host: resolved });
    const isIpv6 = host.includes(":");
    const local = via && findLocalAddress(via, isIpv6 ? "IPv6" : "IPv4");
    const multicast = isMulticast(parseIp(host)!);
    const scoped = (address: string): string =>
      local && isLinkLocal(address) ? `${address}%${local.name}` : address;

    // The source address is what steers a unicast or a broadcast to its interface.
    const anywhere = isIpv6 ? "::" : "0.0.0.0";
    const source = local && !multicast && !isLinkLocal(host) ? scoped(local.address) : anywhere;
    const socket = await this.#socketFor(source);
    if (multicast) {
      socket.setMulticastLoopback(true);
      if (local) socket.setMulticastInterface(isIpv6 ? `::%${local.name}` : local.address);
      if (this.#ttl !== undefined) socket.setMulticastTTL(this.#ttl);
    } else if (!isIpv6) socket.setBroadcast(true);
    await sendOnNodeSocket(socket, datagram, { hostname: scoped(host), port: this.#address.port });
  }

  // Not connected, since a reply may come from another address than the one that was sent to.
  #socketFor(source: string): Promise<Socket> {
    const { clock } = this.#context;
    const old = this.#port;
    if (old?.source === source && clock.monotonicMs() - old.provenAtMs < SILENT_PORT_MS) {
      return old.socket;
    }
    this.#dropPort();
    const listen = (socket: Socket): Socket =>
      socket.on("message", async (bytes, from): Promise<void> => {
        const isGenuine = await this.onReply?.(new Uint8Array(bytes), from.address);
        if (isGenuine) port.provenAtMs = clock.monotonicMs();
      });
    const socket = bindNodeSocket({ hostname: source, port: 0 }).then(listen);
    const port = this.#port = { source, socket, provenAtMs: clock.monotonicMs() };
    return socket;
  }

  #dropPort(): void {
    this.#port?.socket.then(
      (socket): void => void this.#context.clock.after(LINGER_MS, (): void => void socket.close()),
      (): void => {},
    );
    this.#port = undefined;
  }
}
