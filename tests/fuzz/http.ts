// Streams of HTTP requests, which must read the same however the network cuts them up.
import assert from "node:assert/strict";
import { HttpError } from "../../lib/http/request.ts";
import { requestsIn } from "../support/http.ts";
import { gist } from "./engine.ts";

const MOST_BODY_BYTES = 200;

async function read(bytes, size) {
  const requests = [];
  try {
    for await (const request of requestsIn(bytes, MOST_BODY_BYTES, size)) requests.push(request);
    return { requests };
  } catch (error) {
    if (!(error instanceof HttpError)) throw error;
    assert([400, 413, 431, 505].includes(error.status));
    return { requests, status: error.status, why: error.message };
  }
}

export const http = {
  seeds: [
    "GET /web/status?a=1 HTTP/1.1\r\nHost: a\r\nX: 1\r\nx: 2\r\n\r\nHEAD http://h HTTP/1.0\n\n",
    "POST /down HTTP/1.1\r\nContent-Length: 8\r\n\r\nreason=a\r\nGET / HTTP/1.1\r\n\r\n",
    "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\nA\r\n0123456789\r\n" +
    "0\r\nT: 1\r\n\r\nGET / HTTP/1.1\r\nConnection: close\r\n\r\n",
  ],
  words: [
    ...["\r\n", "\n", "\r", " ", "\t", ":", ";", "0", "ff", "-1", "\ufeff", "\u00a0", "chunked"],
    ...["Content-Length: 3\r\n", "Transfer-Encoding: chunked\r\n", "aaaaaaaa"],
  ],
  async check(bytes, random) {
    const { requests, status, why } = await read(bytes);
    const most = random.pick([1, 7, 1500]);
    const inPieces = await read(bytes, () => random.int(1, most));
    assert.deepEqual([inPieces.requests, inPieces.status], [requests, status]);
    for (const { method, path, query, headers, body } of requests) {
      assert.match(`${method} ${path}?${query}`, /^[A-Z-]+ [^ ?\n]+\?[^ \n]*$/);
      for (const [name, value] of headers) {
        assert.match(`${name}:${value}`, /^[!-9;-@^-~]+:[^\n]*$/);
      }
      assert(body.length <= MOST_BODY_BYTES);
      if ((headers.get("transfer-encoding") ?? "identity") === "identity") {
        assert.equal(body.length, Number(headers.get("content-length") ?? 0));
      } else assert(!headers.has("content-length"), "two framings");
    }
    return `${Math.min(requests.length, 4)} ${gist(why ?? "")}`;
  },
};
