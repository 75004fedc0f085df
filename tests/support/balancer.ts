import assert from "node:assert/strict";
import { startHaproxy } from "./haproxy.ts";
import { freePort } from "./scratch.ts";
import { delay, eventually } from "./wait.ts";

export const [A, B] = ["127.0.1.1", "127.0.1.2"];

/** HAProxy with a backend `web`, and HTTP servers on A and B whose /hold waits to be let go. */
export async function balancer({ backend = "balance roundrobin", started } = {}) {
  const [port, front] = [freePort(), freePort()];
  const hold = Promise.withResolvers();
  const servers = [A, B].map((hostname) =>
    Deno.serve({ hostname, port, onListen() {} }, async ({ url }) => {
      if (url.endsWith("/hold")) await hold.promise;
      return new Response(hostname);
    })
  );
  const haproxy = await startHaproxy(`listen web\n  bind 127.0.0.1:${front}\n  ${backend}`, {
    started,
  });
  const path = (address) => `web/rgap-${address}-${port}`;
  const self = {
    haproxy,
    port,
    path,
    letGo: hold.resolve,
    get: (route = "/") =>
      fetch(`http://127.0.0.1:${front}${route}`).then(
        async (r) => (await r.text()).replace(/^<html[^]*/, r.status),
        () => "reset",
      ),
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
        const rows = await haproxy.servers("web");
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
    async held() {
      const reply = self.get("/hold");
      await eventually(async () => (await haproxy.servers("web")).some(({ scur }) => scur === "1"));
      return { reply };
    },
    async [Symbol.asyncDispose]() {
      hold.resolve();
      await haproxy[Symbol.asyncDispose]();
      await Promise.all(servers.map((server) => server.shutdown()));
    },
  };
  return self;
}

export const left = (address) => ({ address, state: "left" });
