// Tells systemd that a program is ready, and how each reload went, as sd_notify(3) describes.
// Deno has Unix datagrams only behind --unstable-net, and asks for file permissions at each one.
// A socket opened through libc at startup needs no permission afterwards.
import { causeOf, oneLine } from "../../errors.ts";
import { SOCK_CLOEXEC, SOCK_DGRAM } from "../sockets/libc.ts";
import { loadFromLibc } from "./ffi.ts";

const CALLS = {
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  sendto: { parameters: ["i32", "buffer", "usize", "i32", "buffer", "u32"], result: "isize" },
} as const;

const AF_UNIX = 1;
const MSG_DONTWAIT = 0x40;
const VARIABLE = "NOTIFY_SOCKET";
// systemd drops a message of over 4096 bytes, and a character takes up to three.
const MOST_STATUS_CHARS = 1000;
const RETRY_MS = 20;
const MOST_TRIES = 500;

let send: ((message: Uint8Array<ArrayBuffer>) => boolean) | undefined;
let sending: Promise<void> = Promise.resolve();

/**
 * Opens a socket to systemd, if NOTIFY_SOCKET is set. Call it before any permission is given up.
 * Returns the reason if systemd expects notifications but they cannot be sent.
 */
export function findSystemd(): string | undefined {
  if (Deno.permissions.querySync({ name: "env", variable: VARIABLE }).state !== "granted") return;
  const path = Deno.env.get(VARIABLE);
  if (!path) return;
  // Child processes must not inherit this and notify systemd in the service's name.
  Deno.env.delete(VARIABLE);
  try {
    send = sender(path);
  } catch (error) {
    return `cannot tell systemd when this is ready: ${causeOf(error)}`;
  }
}

function sender(path: string): NonNullable<typeof send> {
  if (!/^[/@]/.test(path)) throw new Error(`${VARIABLE} does not name a Unix socket`);
  const libc = loadFromLibc(CALLS);
  if (!libc) throw new Error("that takes --allow-ffi");
  const fd = libc.socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) throw new Error("no Unix socket could be made");
  // A little-endian sockaddr_un. `@` stands for the zero that starts an abstract name.
  const to = new Uint8Array([AF_UNIX, 0, ...new TextEncoder().encode(path.replace(/^@/, "\0"))]);
  return (message): boolean =>
    libc.sendto(fd, message, BigInt(message.length), MSG_DONTWAIT, to, to.length) >= 0;
}

// Retries on a timer: systemd's queue can be full, as at boot, and blocking would stall service.
function notify(status: string, ...fields: string[]): void {
  if (!send) return;
  const lines = [...fields, `STATUS=${oneLine(status).slice(0, MOST_STATUS_CHARS)}`];
  const message = new TextEncoder().encode(lines.join("\n"));
  sending = sending.then(async (): Promise<void> => {
    for (let tries = 1; !send!(message) && tries < MOST_TRIES; tries++) {
      await new Promise((resolve): unknown => setTimeout(resolve, RETRY_MS));
    }
  });
}

/** Lets `systemctl start` return. Call it once ports are open and signals have their handlers. */
export function reportReady(): void {
  notify("Running", "READY=1");
}

/**
 * Runs a reload, and has `systemctl reload` wait for it and fail if it throws. It passes on the
 * result or the error. deploy/systemd/reload parses these messages from the unit's status.
 */
export async function reportingReload<T>(reload: () => Promise<T>): Promise<T> {
  notify("Reloading");
  try {
    const result = await reload();
    notify(`Reloaded at ${new Date().toISOString()}`);
    return result;
  } catch (error) {
    notify(`Reload failed at ${new Date().toISOString()}: ${causeOf(error)}`);
    throw error;
  }
}
