import { sha256 } from "../../../protocol/sha256.ts";
import type { Identity } from "./receipts.ts";

/**
 * A listener's name and id in receipts. Agents wait for every listener that they know, so the id
 * must survive a restart. `origin`, such as a config's path, tells a host's listeners apart.
 */
export function identityOf(name: string | undefined, origin: string): Identity {
  const canAsk = Deno.permissions.querySync({ name: "sys", kind: "hostname" }).state === "granted";
  const hostname = canAsk ? Deno.hostname() : "listener";
  const hash = sha256(new TextEncoder().encode(name ?? `${hostname}\0${origin}`));
  return {
    name: name ?? hostname.split(".")[0],
    listenerId: new DataView(hash.buffer).getUint32(0),
  };
}
