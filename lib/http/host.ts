// In DNS rebinding, a web page's own domain is made to resolve to this server. Only the Host header
// then tells the page's requests from legitimate ones.
import { parseIp } from "../net/ip.ts";

/**
 * Whether a request's `Host` is one of these names, in any case and with any port. An IP address,
 * `localhost` and no `Host` at all pass too, since no DNS server can give a page those.
 */
export function isKnownHost(host: string | undefined, names: readonly string[]): boolean {
  if (host === undefined) return true;
  const [, bracketed, plain] = /^(?:\[([^\]]+)\]|([^:]*))(?::\d*)?$/.exec(host) ?? [];
  if (bracketed !== undefined) return parseIp(bracketed.replace(/%.*/, "")) !== undefined;
  if (plain === undefined) return false;
  if (plain === "" || parseIp(plain)) return true;
  return ["localhost", ...names].some((name): boolean => canonical(name) === canonical(plain));
}

function canonical(name: string): string {
  return name.toLowerCase().replace(/\.$/, "");
}
