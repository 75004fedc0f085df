import assert from "node:assert/strict";
import { codeBlocks } from "./docs.ts";
import { startHaproxy } from "./haproxy.ts";
import { freePort } from "./scratch.ts";
import { delay, eventually } from "./wait.ts";

export const [A, B, C, D] = ["127.0.1.1", "127.0.1.2", "127.0.1.3", "127.0.1.4"];

/** The guide's HAProxy config, on this port of loopback. */
export const guideConfig = (front) =>
  codeBlocks("docs/start/guide.md", "haproxy")[0].replace("bind :80", `bind 127.0.0.1:${front}`);

/** The `server_options` of the guide's mapping. */
export const guideOptions = () =>
  /server_options: (.*)/.exec(codeBlocks("docs/start/guide.md", "yaml").join(""))[1];

/**
 * HAProxy with a backend `web`, and HTTP servers on `hosts` whose /hold waits to be let go.
 * `config` makes other sections for a frontend's port. Hosts that are in `sick` answer 500.
 */
export async function balancer(
  { backend = "balance roundrobin", config, hosts = [A, B], ...options } = {},
) {
  const [port, front] = [freePort(), freePort()];
  const hold = Promise.withResolvers();
  let holding = 0;
  const sick = new Set();
  const serve = (hostname) =>
    Deno.serve({ hostname, port, onListen() {} }, async ({ url }, { remoteAddr }) => {
      if (url.endsWith("/hold")) holding++, await hold.promise;
      if (sick.has(hostname)) return new Response(`sick ${hostname}`, { status: 500 });
      return new Response(url.endsWith("/peer") ? `${remoteAddr.port}` : hostname);
    });
  const servers = new Map(hosts.map((hostname) => [hostname, serve(hostname)]));
  const sections = config?.(front) ?? `listen web\n  bind 127.0.0.1:${front}\n  ${backend}`;
  const haproxy = await startHaproxy(sections, options).catch(async (error) => {
    await Promise.all([...servers.values()].map((server) => server.shutdown()));
    throw error;
  });
  const path = (address) => `web/rgap-${address}-${port}`;
  const self = {
    haproxy,
    port,
    path,
    front,
    sick,
    letGo: hold.resolve,
    stopHost: (host) => servers.get(host).shutdown(),
    startHost: (host) => void servers.set(host, serve(host)),
    /** On a connection of its own, since HAProxy closes idle ones when it reloads. */
    request: (route = "/", headers = {}) =>
      fetch(`http://127.0.0.1:${front}${route}`, { headers: { connection: "close", ...headers } }),
    get: (route, headers) =>
      self.request(route, headers).then(
        async (r) => (await r.text()).replace(/^<html[^]*/, r.status),
        () => "reset",
      ),
    /** Begins a request every 10 ms, however long they take. `stop` gives every kind of reply. */
    steady(ask = () => self.get()) {
      const replies = [];
      const timer = setInterval(() => replies.push(ask()), 10);
      const stop =
        async () => (clearInterval(timer), [...new Set(await Promise.all(replies))].sort());
      return { replies, stop, [Symbol.dispose]: () => clearInterval(timer) };
    },
    /** A server's row of `show stat`. */
    row: async (address) =>
      (await haproxy.servers("web")).find(({ addr }) => addr === `${address}:${port}`),
    outputs: (mapping, spec) => [{
      kind: "haproxy",
      spec: {
        socket: haproxy.socket,
        interval: "100ms",
        mappings: [{ group: 1000, backend: "web", port, ...mapping }],
        ...spec,
      },
    }],
    /** Waits until the servers are these, each as `address weight status`. */
    has: (...expected) =>
      eventually(async () => {
        const rows = (await haproxy.servers("web")).filter(({ svname }) => svname !== "wait");
        const brief = rows.map(({ addr, uweight, status }) =>
          `${addr.replace(`:${port}`, "")} ${uweight} ${status}`
        );
        assert.deepEqual(
          brief.map((line) => line.replace("no check", "UP")).sort(),
          expected.toSorted(),
        );
      }),
    /** As `has`, and still so after several more passes. */
    async keeps(...expected) {
      await self.has(...expected);
      await delay(600);
      await self.has(...expected);
    },
    async held(headers) {
      const before = holding;
      const reply = self.get("/hold", headers);
      await eventually(() => holding > before);
      return { reply };
    },
    async [Symbol.asyncDispose]() {
      hold.resolve();
      await haproxy[Symbol.asyncDispose]();
      await Promise.all([...servers.values()].map((server) => server.shutdown()));
    },
  };
  return self;
}

export const left = (address) => ({ address, state: "left" });
