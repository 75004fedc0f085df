import type { Endpoint } from "../../../lib/net/endpoint.ts";
import type { Options } from "./options.ts";
import type { Responder } from "./responder.ts";
import { DnsServer, type Host } from "./server.ts";

/** The port of a `dns` output. It outlives a reload, which only swaps the responder. */
export class DnsPort {
  responder: Responder | undefined;
  readonly #endpoint: Endpoint;
  readonly #host: Host;
  #server: Promise<DnsServer> | undefined;
  #isOpen = false;

  private constructor(endpoint: Endpoint, host: Host) {
    this.#endpoint = endpoint;
    this.#host = host;
  }

  /** Throws if the port cannot be bound, even when `until_ready` keeps it closed for now. */
  static async claim({ bind_address, until_ready }: Options, host: Host): Promise<DnsPort> {
    const port = new DnsPort(bind_address, host);
    await port.open();
    if (until_ready === "closed") await port.close();
    return port;
  }

  /** False while the bind is under way, since it may yet fail. */
  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Opens it, unless it is open. */
  async open(): Promise<void> {
    try {
      await (this.#server ??= DnsServer.open(this.#endpoint, this.#host, this));
      this.#isOpen = true;
    } catch (error) {
      this.#server = undefined;
      throw error;
    }
  }

  async close(): Promise<void> {
    const server = await this.#server?.catch((): undefined => undefined);
    this.#server = undefined;
    this.#isOpen = false;
    await server?.close();
  }
}
