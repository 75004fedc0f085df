// Who may make and delete forces.
import { timingSafeEqual } from "@std/crypto/timing-safe-equal";
import { createHash } from "node:crypto";
import { UserError } from "../../errors.ts";
import { isKnownHost } from "../../http/host.ts";
import { HttpError } from "../../http/request.ts";
import type { HttpRequest } from "../../http/server.ts";
import { formatIp, inNetwork, type Network, parseIp } from "../../net/ip.ts";
import { readText } from "../../os/files/read_text.ts";
import type { Settings } from "../config/settings.ts";

/** The token in `admin_token_file`, if that is set. Throws a {@link UserError}. */
export async function readAdminToken({ adminTokenFile }: Settings): Promise<string | undefined> {
  if (adminTokenFile === undefined) return undefined;
  const text = await readText(adminTokenFile, 4096).catch((error: Error): never => {
    throw new UserError(`admin_token_file: ${error.message}`);
  });
  if (/^[!-~]+$/.test(text.trim())) return text.trim();
  throw new UserError(`admin_token_file: expected one word of ASCII in ${adminTokenFile}`);
}

/** Throws an {@link HttpError} unless the request may change a force. */
export function authorize(
  { peer, headers }: Pick<HttpRequest, "peer" | "headers">,
  allowed: readonly Network[],
  token: string | undefined,
): void {
  const ip = parseIp(peer.replace(/%.*/, ""));
  if (!ip || !allowed.some((network): boolean => inNetwork(ip, network))) {
    const shown = ip ? formatIp(ip) : peer;
    throw new HttpError(403, `${shown} may not change forces: it is not in admin_allow`);
  }
  if (isFromWebPage(headers)) {
    throw new HttpError(403, "a web page may not change forces; send no Origin");
  }
  const given = /^Bearer +(\S+)$/i.exec(headers.get("authorization") ?? "")?.[1] ?? "";
  if (token !== undefined && !timingSafeEqual(digest(given), digest(token))) {
    throw new HttpError(401, "expected Authorization: Bearer with the token in admin_token_file");
  }
}

// Any page can make a browser on the private network post a form here, and with DNS rebinding its
// Origin even equals its Host. Scripts send no Origin, so they may call this host by any name.
function isFromWebPage(headers: HttpRequest["headers"]): boolean {
  const origin = headers.get("origin");
  if (origin === undefined) return false;
  const host = headers.get("host");
  return origin.replace(/^https?:\/\//, "") !== host || !isKnownHost(host, [Deno.hostname()]);
}

// Digests all have the same length, so comparing them does not leak the token's length.
function digest(text: string): Uint8Array {
  return createHash("sha256").update(text).digest();
}
