import { causeOf, quote, UserError } from "../../errors.ts";
import { formatIp, parseIp } from "../../net/ip.ts";

/** A host's address, by the system's resolver and IPv4 first. Throws a {@link UserError}. */
export async function resolveHost(host: string): Promise<string> {
  const literal = parseIp(host);
  if (literal) return formatIp(literal);
  if (host.includes("%")) return host;
  const { lookup } = await import("node:dns/promises");
  try {
    const found = await lookup(host, { all: true });
    return (found.find(({ family }): boolean => family === 4) ?? found[0]).address;
  } catch (error) {
    throw new UserError(`cannot resolve ${quote(host)}: ${causeOf(error).split(" ", 2).join(" ")}`);
  }
}

/** The host to bind. As in Go, `0.0.0.0` and `::` both mean dual-stack, returned as "". */
export async function resolveBindHost(host: string): Promise<string> {
  const address = host && await resolveHost(host);
  return address === "0.0.0.0" || address === "::" ? "" : address;
}
