import { UserError } from "../errors.ts";
import { parseIp } from "./ip.ts";

/** A host and a port. An empty host means every local address, of both families. */
export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

// Go and Ruby take any name in /etc/services, which a confined program cannot read.
const NAMED_PORTS: ReadonlyMap<string, number> = new Map(
  Object.entries({ ssh: 22, smtp: 25, domain: 53, http: 80, www: 80, https: 443 }),
);

/** Reads `host:port`, `:port` or `[v6]:port`. Throws a {@link UserError} that omits the input. */
export function parseEndpoint(text: string): Endpoint {
  const [, bracketed, plain, given] = /^(?:\[([^\]]+)\]|([\w.-]*)):(\w+)$/.exec(text) ?? [];
  const port = /^\d+$/.test(given) ? Number(given) : NAMED_PORTS.get(given);
  if (port === undefined) throw new UserError("expected host:port, :port or [IPv6]:port");
  if (port < 1 || port > 65535) throw new UserError("expected a port from 1 to 65535");
  const host = bracketed ?? plain;
  const mustBeIp = bracketed !== undefined || /^[\d.]+$/.test(host);
  if (mustBeIp && !parseIp(host.replace(/%[\w.-]+$/, ""))) {
    throw new UserError("expected a valid IP address before the port");
  }
  return { host, port };
}

/** Writes an endpoint as {@link parseEndpoint} reads it. */
export function formatEndpoint({ host, port }: Endpoint): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}
