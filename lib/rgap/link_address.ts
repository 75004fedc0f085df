import { type Endpoint, formatEndpoint, parseEndpoint } from "../net/endpoint.ts";
import { type InterfaceChoice, parseInterfaceChoice } from "../os/sockets/interfaces.ts";

/** Where announcements are sent or heard: an endpoint, and perhaps the interface to use. */
export interface LinkAddress extends Endpoint {
  readonly via?: InterfaceChoice;
}

/** Reads an endpoint that may be followed by `@interface` or `@IP/prefix`. */
export function parseLinkAddress(text: string): LinkAddress {
  const [, endpoint, via] = /^([^@]*)(?:@(.*))?$/s.exec(text.trim())!;
  return { ...parseEndpoint(endpoint), via: via ? parseInterfaceChoice(via) : undefined };
}

/** Writes an address as {@link parseLinkAddress} reads it. */
export function formatLinkAddress(address: LinkAddress): string {
  return formatEndpoint(address) + (address.via ? `@${address.via.text}` : "");
}

/** Treats an IPv6 zone, as in `ff02::1%eth0`, as the choice of interface. */
export function withZoneAsInterface(address: LinkAddress): LinkAddress {
  const [host, zone] = address.host.split("%");
  return { ...address, host, via: address.via ?? (zone ? parseInterfaceChoice(zone) : undefined) };
}
