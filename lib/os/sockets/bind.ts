import { causeOf, hasCode, UserError } from "../../errors.ts";
import { type Endpoint, formatEndpoint } from "../../net/endpoint.ts";

/** Binds with `open`, on both families where the host is empty. Throws a {@link UserError}. */
export async function bindEndpoint<T>(
  endpoint: Endpoint,
  protocol: "TCP" | "UDP",
  open: (hostname: string) => T | Promise<T>,
): Promise<T> {
  try {
    try {
      return await open(endpoint.host || "::");
    } catch (error) {
      const noIpv6 = hasCode(error, "EAFNOSUPPORT", "EADDRNOTAVAIL") ||
        /family not supported/i.test(causeOf(error));
      if (endpoint.host !== "" || !noIpv6) throw error;
      return await open("0.0.0.0");
    }
  } catch (cause) {
    const where = `${protocol} ${formatEndpoint(endpoint)}`;
    throw new UserError(`cannot listen on ${where}: ${causeOf(cause)}`, { cause });
  }
}
