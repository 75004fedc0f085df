// Asking a listener's DNS: by dnsperf, and over TCP by hand.
import { writeAll } from "../../lib/os/files/streams.ts";
import type { Processes } from "../support/processes.ts";
import { demand } from "./harness.ts";

const NAME = "web.example.com";
const QUERY = new TextEncoder().encode(
  "\0\x21\0\x07\x01\0\0\x01\0\0\0\0\0\0\x03web\x07example\x03com\0\0\x01\0\x01",
);

/** The size of a compressed answer. */
export function answerBytes(records: number): number {
  return QUERY.length - 2 + 16 * records;
}

/** A `dns` output for group 1000. */
export function dnsOutput(port: number, mapping: object = {}): { kind: string; spec: object } {
  const mappings = { [NAME]: { group: 1000, ...mapping } };
  return { kind: "dns", spec: { bind_address: `127.0.0.1:${port}`, compress: true, mappings } };
}

/** A DNS client that reconnects when the server closes the connection, as the Go original does. */
export class TcpClient {
  readonly #port: number;
  readonly #buffer = new Uint8Array(2 + 65535);
  readonly #view = new DataView(this.#buffer.buffer);
  #conn: Deno.Conn | undefined;

  constructor(port: number) {
    this.#port = port;
  }

  /** Gives the number of A records, or -1 unless their addresses add up to members 0 to n - 1. */
  async ask(): Promise<number> {
    while (!await this.#exchange()) this[Symbol.dispose]();
    const records = this.#view.getUint16(8);
    if (this.#view.getUint16(0) !== answerBytes(records)) return -1;
    let sum = 0;
    for (let n = 1; n <= records; n++) sum += this.#view.getUint32(answerBytes(n) - 2) - 0x7f010000;
    return sum === records * (records - 1) / 2 ? records : -1;
  }

  async #exchange(): Promise<boolean> {
    const conn = this.#conn ??= await Deno.connect({ hostname: "127.0.0.1", port: this.#port });
    try {
      await writeAll(conn, QUERY);
      for (let length = 0; length < 2 || length < 2 + this.#view.getUint16(0);) {
        const count = await conn.read(this.#buffer.subarray(length));
        if (count === null) return false;
        length += count;
      }
      return true;
    } catch {
      return false;
    }
  }

  [Symbol.dispose](): void {
    this.#conn?.close();
    this.#conn = undefined;
  }
}

/** What dnsperf saw. */
export interface DnsperfReport {
  readonly perSecond: number;
  readonly lost: number;
  readonly averageBytes: number;
  readonly slowestMs: number;
}

/** Runs dnsperf for some seconds, or until the signal. Any code but NOERROR throws. */
export async function dnsperf(
  processes: Processes,
  port: number,
  flags: string[],
  signal?: AbortSignal,
): Promise<DnsperfReport> {
  const args = [
    "-s",
    "127.0.0.1",
    "-p",
    `${port}`,
    "-d",
    processes.write("queries", `${NAME} A\n`),
    ...flags,
  ];
  const child = new Deno.Command("dnsperf", { args, stdout: "piped" }).spawn();
  signal?.addEventListener("abort", (): void => child.kill("SIGINT"));
  const text = new TextDecoder().decode((await child.output()).stdout);
  const figure = (pattern: RegExp): number => Number(pattern.exec(text)?.[1]);
  demand(/Response codes: +NOERROR \d+ \(100\.00%\)\n/.test(text), `dnsperf saw errors:\n${text}`);
  return {
    perSecond: figure(/Queries per second: +([\d.]+)/),
    lost: figure(/Queries lost: +(\d+)/),
    averageBytes: figure(/request \d+, response (\d+)/),
    slowestMs: 1000 * figure(/Average Latency.*max ([\d.]+)/),
  };
}
