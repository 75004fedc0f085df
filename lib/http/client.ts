// A small HTTP client: fetch and node:http reject malformed replies that curl and HAProxy accept.
import { Buffer } from "node:buffer";
import type { Endpoint } from "../net/endpoint.ts";
import { closeQuietly, writeAll } from "../os/files/streams.ts";
import { VERSION } from "../version.ts";
import { type HttpAnswer, readResponse } from "./response.ts";
import { openTls } from "./tls.ts";

export type { HttpAnswer };

/** One request, on a connection of its own. No redirect is followed and no proxy is used. */
export interface HttpQuestion {
  /** Credentials in it become basic authentication. */
  readonly url: URL;
  /** Sent in place of the URL's path, in which parsing has already resolved any `..`. */
  readonly path?: string;
  readonly method?: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: string;
  /** The certificates to trust, as PEM. Absent: the system's. */
  readonly ca?: string;
  /** The response's body is cut off here. With 0 it is not waited for. */
  readonly limitBytes: number;
  readonly signal: AbortSignal;
}

/** A connection, with or without TLS. */
export interface Channel {
  write(bytes: Uint8Array): Promise<void>;
  /** Undefined at end of stream, or on a reset, which servers cause by not reading the request. */
  read(): Promise<Uint8Array | undefined>;
  close(): void;
}

/** Sends a request. A GET or HEAD whose connection closes with no reply is sent once more. */
export async function askHttp(question: HttpQuestion): Promise<HttpAnswer> {
  const { url, signal } = question;
  const method = question.method?.toUpperCase() ?? "GET";
  const request = formatRequest(question, method);
  const secure = url.protocol === "https:";
  const endpoint = {
    host: url.hostname.replace(/^\[|\]$/g, ""),
    port: Number(url.port || (secure ? 443 : 80)),
  };
  for (let mayRepeat = method === "GET" || method === "HEAD";; mayRepeat = false) {
    const channel =
      await (secure ? openTls(endpoint, question.ca, signal) : open(endpoint, signal));
    signal.addEventListener("abort", channel.close);
    const next = async (): Promise<Uint8Array | undefined> => {
      const bytes = await channel.read();
      // An abort closes the connection, which would make a body with no length look complete.
      signal.throwIfAborted();
      if (bytes) mayRepeat = false;
      return bytes;
    };
    try {
      signal.throwIfAborted();
      // Ignore a failed write: the server may have replied and closed already.
      await channel.write(request).catch((): void => {});
      return await readResponse(next, method === "HEAD" ? 0 : question.limitBytes);
    } catch (error) {
      if (!mayRepeat || signal.aborted) throw error;
    } finally {
      signal.removeEventListener("abort", channel.close);
      channel.close();
    }
  }
}

async function open({ host, port }: Endpoint, signal: AbortSignal): Promise<Channel> {
  const conn = await Deno.connect({ hostname: host, port, signal });
  const buffer = new Uint8Array(16 << 10);
  return {
    write: (bytes): Promise<void> => writeAll(conn, bytes),
    async read(): Promise<Uint8Array | undefined> {
      const count = await conn.read(buffer).catch((): null => null);
      return count === null ? undefined : buffer.slice(0, count);
    },
    close: (): void => closeQuietly(conn),
  };
}

function formatRequest({ url, path, headers, body }: HttpQuestion, method: string): Uint8Array {
  const fields: Record<string, string> = {
    Host: url.host,
    "User-Agent": `Litmus Paper/${VERSION}`,
    Accept: "*/*",
    Connection: "close",
  };
  if (url.username || url.password) {
    // Decode each %XX to one character, since btoa reads each character as one byte.
    const login = `${url.username}:${url.password}`
      .replace(/%(\p{AHex}{2})/gu, (_, hex): string => String.fromCharCode(parseInt(hex, 16)));
    fields.Authorization = `Basic ${btoa(login)}`;
  }
  if (body !== undefined) fields["Content-Length"] = String(Buffer.byteLength(body));
  const target = (path ?? url.pathname + url.search).toWellFormed().replace(/[^!-~]+/g, encodeURI);
  const lines = [
    `${method} ${target} HTTP/1.1`,
    ...Object.entries({ ...fields, ...headers }).map((field): string => field.join(": ")),
  ];
  if (/[\r\n\0]/.test(lines.join(""))) throw new Error("a header may not hold a line break");
  return Buffer.from(`${lines.join("\r\n")}\r\n\r\n${body ?? ""}`);
}
