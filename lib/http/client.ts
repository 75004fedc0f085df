// On node:http, because fetch obeys proxy variables, ignores the system's certificates, and
// refuses the self-signed certificates that OpenSSL makes even when it is told to trust them.
import type { IncomingHttpHeaders, IncomingMessage } from "node:http";
import { concat } from "../bytes.ts";
import { VERSION } from "../version.ts";

/** One request, on a connection of its own. No redirect is followed and no proxy is used. */
export interface HttpQuestion {
  /** Credentials in it become basic authentication. */
  readonly url: URL;
  /** Sent in place of the URL's path, which has had any `..` folded. */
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

/** A response, with its body as text. */
export interface HttpAnswer {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly body: string;
}

/** Sends a request. */
export async function askHttp(question: HttpQuestion): Promise<HttpAnswer> {
  const { url, method, limitBytes, signal } = question;
  const secure = url.protocol === "https:";
  // Loaded on demand: most processes never need them.
  const { request } = secure ? await import("node:https") : await import("node:http");
  const { unescape } = await import("node:querystring");
  const options = {
    host: url.hostname.replace(/^\[|\]$/g, ""),
    port: url.port,
    path: question.path ?? url.pathname + url.search,
    auth: url.username || url.password ? unescape(`${url.username}:${url.password}`) : undefined,
    headers: { "User-Agent": `Litmus Paper/${VERSION}`, Accept: "*/*", ...question.headers },
    ca: secure ? question.ca ?? await systemCertificates() : undefined,
    agent: false,
    method,
    signal,
  };
  const outgoing = request(options);
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject): void => {
      outgoing.on("response", resolve).on("error", reject).end(question.body);
    });
    // Cutting off a body that nobody reads is no error.
    response.on("error", (): void => {});
    const chunks: Uint8Array[] = [];
    let total = 0;
    for await (const chunk of limitBytes > 0 ? response : []) {
      chunks.push(chunk);
      if ((total += chunk.length) >= limitBytes) break;
    }
    // A body that ends with its connection looks whole when we cut that off.
    signal.throwIfAborted();
    const body = new TextDecoder().decode(concat(chunks).subarray(0, limitBytes));
    return { status: response.statusCode ?? 0, headers: response.headers, body };
  } catch (error) {
    throw error instanceof AggregateError ? error.errors[0] : error;
  } finally {
    outgoing.destroy();
  }
}

// Where the system has none, as in a bare container, the runtime's own are used.
async function systemCertificates(): Promise<string[] | undefined> {
  const certificates = (await import("node:tls")).default.getCACertificates("system");
  return certificates.length > 0 ? certificates : undefined;
}
