// What a command and its agent say to each other: one JSON object to a line.
import { concat } from "../../../bytes.ts";
import { closeQuietly, writeAll } from "../../../os/files/streams.ts";
import type { ServiceReport } from "./report.ts";

/**
 * What a command asks. Each step can be asked again of a restarted agent. `drain` is undone if the
 * connection ends before `keep`. `hand over` comes from a newer agent, which names its members.
 */
export interface Request {
  readonly step: "status" | "drain" | "keep" | "undrain" | "hand over";
  /** An empty list means all services. */
  readonly services: readonly string[];
  /** The same for all of one command's requests. */
  readonly owner?: string;
  /** When the command started, so that it keeps its place in the queue if it has to ask again. */
  readonly startedMs?: number;
  readonly reason?: string;
  readonly force?: boolean;
  /**
   * The command has drained and kept these services, and a reload may have changed them since. The
   * step skips those that are gone, and covers those that the command owns under a new name.
   */
  readonly held?: boolean;
}

/** How a step ended. */
export interface Outcome {
  readonly services?: readonly string[];
  /** The services that were already drained before this command. */
  readonly drainedBefore?: readonly string[];
  readonly reports?: readonly ServiceReport[];
}

/** What an agent answers: any number of `waiting`, and then `done` or `error`. */
export interface Response {
  readonly waiting?: string;
  readonly done?: Outcome;
  readonly error?: string;
}

/** One end of a connection. A disconnect is no error: reads end, and writes are discarded. */
export class Channel<Outgoing> {
  readonly #conn: Deno.Conn;
  readonly #longestBytes: number;
  readonly #chunk = new Uint8Array(4096);
  #unread: Uint8Array = new Uint8Array();
  #writing: Promise<void> = Promise.resolve();

  /** A line past the limit ends the connection. */
  constructor(conn: Deno.Conn, longestBytes: number) {
    this.#conn = conn;
    this.#longestBytes = longestBytes;
  }

  /** The next object, or undefined when the connection ends or a line is not a JSON object. */
  async read(): Promise<object | undefined> {
    try {
      while (!this.#unread.includes(0x0a)) {
        const count = await this.#conn.read(this.#chunk);
        if (count === null || this.#unread.length > this.#longestBytes) return undefined;
        this.#unread = concat([this.#unread, this.#chunk.subarray(0, count)]);
      }
      const line = this.#unread.subarray(0, this.#unread.indexOf(0x0a) + 1);
      this.#unread = this.#unread.subarray(line.length);
      const value: unknown = JSON.parse(new TextDecoder().decode(line));
      return typeof value === "object" && value !== null ? value : undefined;
    } catch {
      return undefined;
    }
  }

  write(message: Outgoing): Promise<void> {
    const bytes = new TextEncoder().encode(`${JSON.stringify(message)}\n`);
    return this.#writing = this.#writing.then(() => writeAll(this.#conn, bytes)).catch(() => {});
  }

  /** Tells the peer that nothing more will come, and leaves its answer to be read. */
  async closeWrite(): Promise<void> {
    await this.#conn.closeWrite().catch((): void => {});
  }

  close(): void {
    closeQuietly(this.#conn);
  }
}
