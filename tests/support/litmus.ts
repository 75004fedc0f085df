import { loadConfig } from "../../lib/litmus/config/load.ts";
import { decodeServices } from "../../lib/litmus/config/services.ts";
import { measure } from "../../lib/litmus/measure.ts";
import { systemClock } from "../../lib/os/time/clock.ts";
import { CHECKS } from "../../plugins/checks/mod.ts";
import { bin, output, run, start } from "./process.ts";
import { freePort, scratchFolder } from "./scratch.ts";

function configured(role, type, options) {
  const plugin = CHECKS.find((plugin) => plugin.role === role && plugin.type === type);
  // The limit is no speed claim: a test that wants a time-out sets its own.
  const checks = [{ where: "test", plugin, options: { timeout: 30, ...options } }];
  const unknownKey = (message) => {
    throw new Error(message);
  };
  const [service] = decodeServices([{ name: "s", checks }], { unknownKey, warn() {} });
  return async () => (await measure(service, systemClock, new AbortController().signal)).results[0];
}

/** A function that runs a dependency once and gives "OK" or the reason why not. */
export function dependency(type, options) {
  const once = configured("dependency", type, options);
  return () => once().then(({ ok, reason }) => ok ? "OK" : reason);
}

/** A function that runs a metric once and gives its result. */
export const metric = (type, options) => configured("metric", type, options);

/** Loads files, given by name, of which the first is the main one. */
export async function loadFiles(files) {
  using folder = scratchFolder();
  const [main] = Object.entries(files).map(([name, text]) => folder.write(name, text));
  const relative = (text) => text.replaceAll(`${folder.root}/`, "");
  try {
    const config = await loadConfig(main, CHECKS);
    const { warnings, unknownKeys } = config;
    return { ...config, warnings: warnings.map(relative), unknownKeys: unknownKeys.map(relative) };
  } catch (error) {
    error.message = relative(error.message);
    throw error;
  }
}

/** What a loaded config means, as plain data. */
export function meaningOf({ settings, services }) {
  const checksOf = ({ checks }) => checks.map(({ check, timeoutMs }) => [check.label, timeoutMs]);
  return { settings, services: services.map((service) => [service.name, checksOf(service)]) };
}

/** A folder with a Ruby config, in which the built programs run. Use with `await using`. */
export function litmusHost(services) {
  const folder = scratchFolder();
  const port = freePort();
  const main = `port ${port}\ndata_directory "data"\ninclude_files "litmus.d/*.conf"\n`;
  const configure = (text) => folder.write("litmus.d/services.conf", text);
  const options = { cwd: folder.root, env: { LITMUS_CONFIG: folder.write("litmus.conf", main) } };
  configure(services);
  const started = [];
  const host = {
    folder,
    port,
    options,
    configure,
    async start(argv, env = {}) {
      const process = start([...argv, "-b", "127.0.0.1"], {
        ...options,
        env: { ...options.env, ...env },
      });
      started.push(process);
      await process.logged("serving ");
      return process;
    },
    litmus: (...flags) => host.start([bin("litmus"), ...flags]),
    agent: (...flags) => host.start([bin("litmus-agent-check"), "-p", "agent.pid", ...flags]),
    run: (name, ...args) => run([bin(name), ...args], options),
    /** Sends a request such as `POST /down`, and gives `{ status, headers, text }`. */
    async ask(line, body, headers = {}) {
      const [method, path] = line.split(" ");
      const response = await fetch(`http://127.0.0.1:${port}${path}`, {
        method,
        body,
        headers: { connection: "close", ...headers },
      });
      return { status: response.status, headers: response.headers, text: await response.text() };
    },
    health: async (name) => Number((await host.ask(`GET /${name}/status`)).headers.get("x-health")),
    async [Symbol.asyncDispose]() {
      for (const process of started) await process[Symbol.asyncDispose]();
      folder[Symbol.dispose]();
    },
  };
  return host;
}

/** The Ruby form of a service with a constant health, and more lines if given. */
export const constantService = (name, weight, more = "") =>
  `service "${name}" do |s|
    s.measure_health Metric::ConstantMetric, :weight => ${weight}
    ${more}
  end\n`;

/** An HTTP server on loopback. Use with `using`. */
export function webServer(handler, options = {}) {
  const stop = new AbortController();
  const server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {}, signal: stop.signal, ...options },
    handler,
  );
  return { port: server.addr.port, [Symbol.dispose]: () => stop.abort() };
}

/** Writes NAME.pem and NAME.key for `ca`, those that it signs, and the self-signed `localhost`. */
export async function makeCertificates(folder) {
  const make = (name, ...more) =>
    output([
      ..."openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(" "),
      ...["-subj", `/CN=${name}`, "-keyout", `${name}.key`, "-out", `${name}.pem`, ...more],
    ], { cwd: folder.root });
  const signed = (names) =>
    `-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=${names}`
      .split(" ");
  await make("ca");
  await make("localhost");
  await make("good", ...signed("DNS:localhost,IP:127.0.0.1"));
  await make("wrong", ...signed("DNS:other.test"));
  await make("ip_as_dns", ...signed("DNS:127.0.0.1"));
  await make("ip_as_cn", ...signed("").slice(0, -2), "-subj", "/CN=127.0.0.1");
  await make("ip_as_ignored_cn", ...signed("DNS:other.test"), "-subj", "/CN=127.0.0.1");
}
