import assert from "node:assert/strict";
import { writeAll } from "../../../lib/os/files/streams.ts";
import { dependency, makeCertificates, metric, webServer } from "../../support/litmus.ts";
import { testNeeding } from "../../support/needs.ts";
import { freePort, scratchFolder } from "../../support/scratch.ts";

const bytes = (text) => new TextEncoder().encode(text);
const http = (uri, options) => dependency("http", { uri, ...options })();

function pages(request) {
  const { pathname, search } = new URL(request.url);
  if (pathname === "/hang") return new Promise(() => {});
  if (pathname === "/moved") return new Response(null, { status: 302, headers: { location: "/" } });
  if (pathname === "/stalled") {
    return new Response(new ReadableStream({ start: (c) => c.enqueue(bytes("ok")) }));
  }
  if (/\d/.test(pathname)) return new Response(null, { status: Number(pathname.slice(1)) });
  const login = atob(request.headers.get("authorization")?.slice("Basic ".length) ?? "");
  return new Response(`first\n${request.method} ${search} ${login}\nlast\n`);
}

Deno.test("http holds for 2xx only, and follows no redirect", async () => {
  using web = webServer(pages);
  const at = (path) => `http://127.0.0.1:${web.port}${path}`;
  assert.equal(await http(at("")), "OK");
  assert.equal(await http(at("/204")), "OK");
  assert.equal(await http(at("/"), { method: "head" }), "OK");
  assert.equal(await http(at("/503")), "status 503");
  assert.equal(await http(at("/moved")), "status 302");
  assert.match(await http(`http://localhost:${freePort()}/`), /connection refused/);
});

Deno.test("http sends the method, the query and the credentials, and matches the body", async () => {
  using web = webServer(pages);
  const uri = `http://ann:p%40ss%@127.0.0.1:${web.port}/?deep=1`;
  assert.equal(await http(uri, { method: "post", content: "^POST \\?deep=1 ann:p@ss%$" }), "OK");
  assert.equal(await http(uri, { content: "\\Alast" }), 'the body does not match "\\\\Alast"');
});

/** The verdict on a body that goes on for as long as it is read. */
async function endless(content) {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const verdict = http(`http://127.0.0.1:${listener.addr.port}/`, { content });
  using conn = await listener.accept();
  const flood = async () => {
    await writeAll(conn, bytes("HTTP/1.1 200 OK\r\n\r\n"));
    while (true) await writeAll(conn, bytes("on\n".repeat(9999)));
  };
  flood().catch(() => {});
  return await verdict;
}

Deno.test("http ends at its limit on a hang, and at its bound on an endless body", async () => {
  using web = webServer(pages);
  const at = (path) => `http://127.0.0.1:${web.port}${path}`;
  assert.equal(await http(at("/hang"), { timeout: 0.1 }), "timed out");
  assert.equal(await http(at("/stalled"), { timeout: 0.2, content: "ok" }), "timed out");
  assert.equal(await endless("^on$"), "OK");
  assert.match(await endless("off"), /does not match/);
});

/** Checks a server that gives each connection the next reply. Gives the verdict and the requests. */
async function scripted(replies, path = "/", options = {}) {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const verdict = http(`http://127.0.0.1:${listener.addr.port}${path}`, options);
  const requests = [];
  for (const reply of replies) {
    using conn = await listener.accept();
    const buffer = new Uint8Array(1000);
    requests.push(new TextDecoder().decode(buffer.subarray(0, await conn.read(buffer))));
    await conn.write(bytes(reply));
  }
  return [await verdict, ...requests];
}

const SHELL_REPLY = "HTTP/1.1 200 OK\nContent-Type: text/plain\n\nok\n";

Deno.test("http takes a shell script's reply, and asks once more after a bare close", async () => {
  assert.equal((await scripted([SHELL_REPLY], "/", { content: "^ok$" }))[0], "OK");
  assert.equal((await scripted(["", SHELL_REPLY]))[0], "OK");
  assert.match((await scripted(["", ""]))[0], /without a reply/);
  assert.match((await scripted([""], "/", { method: "post" }))[0], /without a reply/);
  assert.match((await scripted(["SSH-2.0\r\n"]))[0], /does not start as HTTP/);
});

Deno.test("http takes the reply of a server that resets because it read nothing", async () => {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const verdict = http(`http://127.0.0.1:${listener.addr.port}/`, { content: "^ok$" });
  const conn = await listener.accept();
  await conn.read(new Uint8Array(1));
  await conn.write(bytes(SHELL_REPLY));
  conn.close();
  assert.equal(await verdict, "OK");
});

Deno.test("http sends the path as written, and a POST as an empty form", async () => {
  const [, request] = await scripted([SHELL_REPLY], "/a/../é/%2e?b c#d", { method: "post" });
  assert.match(request, /^POST \/a\/\.\.\/%C3%A9\/%2e\?b%20c HTTP\/1.1\r\n/);
  assert.match(
    request,
    /\r\nContent-Length: 0\r\nContent-Type: application\/x-www-form-urlencoded/,
  );
});

testNeeding(["openssl"], "https verifies the authority and the name", async () => {
  using folder = scratchFolder();
  await makeCertificates(folder);
  const verdict = async (name, caFile, host = "localhost") => {
    const [cert, key] = [folder.read(`${name}.pem`), folder.read(`${name}.key`)];
    using web = webServer(pages, { cert, key });
    return await http(`https://${host}:${web.port}/`, { ca_file: caFile && folder.path(caFile) });
  };
  assert.equal(await verdict("good", "ca.pem"), "OK");
  assert.equal(await verdict("good", "ca.pem", "127.0.0.1"), "OK");
  assert.equal(await verdict("localhost", "localhost.pem"), "OK");
  assert.match(await verdict("good", undefined), /certificate/);
  assert.match(await verdict("good", "localhost.pem"), /certificate/);
  assert.match(await verdict("wrong", "ca.pem"), /does not match/);
  assert.match(await verdict("wrong", "ca.pem", "127.0.0.1"), /does not match/);
  for (const name of ["ip_as_cn", "ip_as_dns"]) {
    assert.equal(await verdict(name, "ca.pem", "127.0.0.1"), "OK");
    assert.match(await verdict(name, "ca.pem"), /does not match/);
    assert.match(await verdict(name, "localhost.pem", "127.0.0.1"), /certificate/);
  }
  assert.match(await verdict("ip_as_ignored_cn", "ca.pem", "127.0.0.1"), /does not match/);
  assert.match(await verdict("good", "none.pem"), /none.pem: no such file/);
  assert.match(await verdict("good", "ca.key"), /has no PEM certificate/);
});

Deno.test("big_brother_service scores the combined weight, or 0", async () => {
  using web = webServer(({ url }) =>
    new Response(url.endsWith("/cluster/db") ? "Running: true\nCombinedWeight: 73\n" : "none")
  );
  const value = async (service, path = "") => {
    const url = `http://127.0.0.1:${web.port}${path}`;
    return (await metric("big_brother_service", { service, url })()).value;
  };
  assert.equal(await value("db"), 73);
  assert.equal(await value("other", "/cluster/db"), 73);
  assert.equal(await value("other"), 0);
});
