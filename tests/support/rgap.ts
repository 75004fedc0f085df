import { datagram, PSK, sendUdp } from "./datagrams.ts";
import { bin, fromSource, output, start } from "./process.ts";
import { freePort, scratchFolder } from "./scratch.ts";
import { eventually } from "./wait.ts";

/** Ways to run rgap that use different UDP code. */
export const WAYS = {
  "our own sockets": [bin("rgap")],
  "Deno's sockets": fromSource("mod.ts", "--deny-ffi", "--unstable-net"),
  "node:dgram": fromSource("mod.ts", "--deny-ffi"),
};

/**
 * Runs a listener on loopback with group 1000, an eventlog and an http output, and `outputs`.
 * Use with `await using`. `top` adds top-level keys. `reload` takes changes to these same settings.
 */
export async function startListener(settings = {}) {
  const folder = scratchFolder();
  const port = settings.port ?? freePort();
  const httpPort = settings.httpPort ?? freePort();
  const httpAddress = `${settings.httpHost ?? "127.0.0.1"}:${httpPort}`;
  const write = (
    { listen = [`127.0.0.1:${port}`], group, groups = [], outputs = [], http, top, eventlog },
  ) =>
    folder.write(
      "rgap.yaml",
      JSON.stringify({
        ...top,
        listen,
        groups: [{ id: 1000, psk: PSK, expire: "5m", ...group }, ...groups],
        outputs: [
          { kind: "eventlog", spec: eventlog },
          { kind: "http", spec: { bind_address: httpAddress, ...http } },
          ...outputs,
        ],
      }),
    );
  const argv = [...settings.argv ?? [bin("rgap")], "listener", "-c", write(settings)];
  const launch = () => start(argv, { cwd: folder.root, env: settings.env });
  let process = launch();
  const url = `http://${httpAddress}`;
  let reloads = 0;
  const listener = {
    port,
    httpPort,
    url,
    folder,
    dst: `127.0.0.1:${port}`,
    text: async (path) => await (await fetch(url + path)).text(),
    members: async (index = 0) => JSON.parse(await listener.text("/members")).groups[index].members,
    addresses: async (index) => (await listener.members(index)).map(({ address }) => address),
    /** The value of the sample that is spelled exactly so. */
    async metric(sample) {
      const lines = (await listener.text("/metrics")).split("\n");
      return Number(lines.find((line) => line.startsWith(`${sample} `))?.split(" ").at(-1));
    },
    dropped: (reason) => listener.metric(`rgap_dropped_datagrams_total{reason="${reason}"}`),
    /** Announces these, as addresses or as fields, and waits until each has been accepted. */
    async announce(...members) {
      const accepted = () => listener.metric("rgap_announcements_total");
      // In lots that a socket's default buffer can hold.
      for (let at = 0; at < members.length; at += 150) {
        const lot = members.slice(at, at + 150)
          .map((member) => datagram(typeof member === "string" ? { address: member } : member));
        const wanted = await accepted() + lot.length;
        await sendUdp(port, lot);
        await eventually(async () => await accepted() >= wanted);
      }
    },
    /** Rewrites the config, sends SIGHUP, and gives the line that the listener logs about it. */
    async reload(changes = {}) {
      if (typeof changes === "string") folder.write("rgap.yaml", changes);
      else write({ ...settings, ...changes });
      process.signal("SIGHUP");
      await process.logged(/reload(?:ed| failed)/, ++reloads);
      return process.stderr.match(/reload(?:ed| failed).*/g).at(-1);
    },
    /** Ends the process and starts another, with these changes and a log of its own. */
    async restart(changes = {}, signal = "SIGTERM") {
      await process.stop(signal);
      write({ ...settings, ...changes });
      reloads = 0;
      Object.setPrototypeOf(listener, process = launch());
      await process.logged("listening on");
    },
    async [Symbol.asyncDispose]() {
      await process[Symbol.asyncDispose]();
      folder[Symbol.dispose]();
    },
  };
  Object.setPrototypeOf(listener, process);
  try {
    // `isMute` is for a standard error that leads nowhere.
    await (settings.isMute ? eventually(listener.members) : process.logged("listening on"));
  } catch (error) {
    await listener[Symbol.asyncDispose]();
    throw error;
  }
  return listener;
}

/** Runs an agent for group 1000. `dst` must be on loopback, or `prefix` must enter a namespace. */
export function startAgent(
  dst,
  address,
  flags = [],
  { prefix = [], rgap = [bin("rgap")], env } = {},
) {
  const dsts = [dst].flat().flatMap((to) => ["-d", to]);
  return start([...prefix, ...rgap, "agent", "-g1000", "-a", address, ...dsts, ...flags], {
    env: env ?? { RGAP_PSK: PSK },
  });
}

/** Asks with dig, and gives the reply's parts. */
export async function dig(port, ...words) {
  const server = words.some((word) => word.startsWith("@")) ? [] : ["@127.0.0.1"];
  const text = await output(["dig", "-r", ...server, "-p", port, "+tries=2", "+time=5", ...words]);
  const section = (name) =>
    (new RegExp(`;; ${name} SECTION:\\n([^]*?)\\n\\n`).exec(text)?.[1].split("\n") ?? [])
      .map((line) => line.split(/\s+/))
      .map(([name, ttl, , type, ...data]) => ({ name, ttl: +ttl, type, data: data.join(" ") }));
  const answers = section("ANSWER");
  return {
    text,
    status: /status: (\w+)/.exec(text)[1],
    flags: /flags: ([\w ]*);/.exec(text)[1].split(" "),
    size: Number(/rcvd: (\d+)/.exec(text)[1]),
    answers,
    data: answers.map(({ data }) => data).sort(),
    authority: section("AUTHORITY"),
    additional: section("ADDITIONAL"),
  };
}
