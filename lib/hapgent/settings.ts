// Each variable is read only by the commands that use it, so a bad value breaks only those.
import { decimalIn, parseBoolean } from "../config/scalars.ts";
import { quote, UserError } from "../errors.ts";
import type { Endpoint } from "../net/endpoint.ts";
import { formatIp, parseIp } from "../net/ip.ts";

const DEFAULTS = {
  HAPGENT_IP: "0.0.0.0",
  HAPGENT_PORT: "9777",
  HAPGENT_STATE_FILE: "/etc/hapgent/state.json",
  HAPGENT_UP_IS_READY: "0",
} as const;

/** The variables, for the help page. */
export const SETTINGS_HELP: string = `Variables:
  HAPGENT_IP           the address to listen on (default ${DEFAULTS.HAPGENT_IP})
  HAPGENT_PORT         the port to listen on (default ${DEFAULTS.HAPGENT_PORT})
  HAPGENT_STATE_FILE   the state file (default ${DEFAULTS.HAPGENT_STATE_FILE})
  HAPGENT_UP_IS_READY  1 sends UP as "UP READY", which also ends a drain or maintenance`;

function setting<T>(name: keyof typeof DEFAULTS, parse: (text: string) => T): T {
  const text = Deno.env.get(name) ?? DEFAULTS[name];
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    throw new UserError(`${name}: ${error.message}, found ${quote(text)}`);
  }
}

function parseHost(text: string): string {
  const ip = parseIp(text.trim().replace(/^\[(.*)\]$/, "$1"));
  if (!ip) throw new UserError("expected an IPv4 or IPv6 address");
  return formatIp(ip);
}

function parsePath(text: string): string {
  if (text === "" || text.endsWith("/")) throw new UserError("expected the path of a file");
  return text;
}

/** Where hapgent listens. */
export function listenEndpoint(): Endpoint {
  return {
    host: setting("HAPGENT_IP", parseHost),
    port: setting("HAPGENT_PORT", decimalIn(1, 65535)),
  };
}

/** The path of the state file. */
export function stateFile(): string {
  return setting("HAPGENT_STATE_FILE", parsePath);
}

/** Whether UP is sent as `UP READY`. */
export function upIsReady(): boolean {
  return setting("HAPGENT_UP_IS_READY", (text): boolean => text !== "" && parseBoolean(text));
}
