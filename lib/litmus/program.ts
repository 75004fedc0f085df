// The command tables of litmus and litmus-agent-check.
import type { Command, Flag, Invocation } from "../cli/command.ts";
import { integerIn } from "../config/scalars.ts";
import { UserError } from "../errors.ts";
import { print } from "../os/files/streams.ts";
import type { CheckPlugin } from "./check.ts";
import { checkConfig, warn } from "./check_command.ts";
import { findConfig } from "./config/files.ts";
import { convertToYaml } from "./config/load.ts";
import { ctlCommand } from "./ctl.ts";
import { CONFIG_FLAG } from "./flags.ts";
import { fitsFileName } from "./force_file.ts";
import { type AgentPort, dryRun, serve } from "./serve.ts";
import { readUnicornConfig } from "./unicorn.ts";

const parsePort = integerIn(1, 65535);
const BINDING_FLAG: Flag = { name: "binding", short: "b", value: "IP", help: "listen here only" };
const DAEMON_HELP = "detach once the ports are open, and log to syslog";

/** The program that answers to a name: `litmusctl`, `litmus-agent-check`, or else `litmus`. */
export function litmusProgram(name: string, plugins: readonly CheckPlugin[]): Command {
  if (name === "litmusctl") return ctlCommand(name, plugins);
  if (name === "litmus-agent-check") return agentCommand(name, plugins);
  return {
    name: "litmus",
    summary: "Score the health of this host's services, and serve it to load balancers",
    keepsFlags: true,
    flags: [
      { ...CONFIG_FLAG, short: undefined },
      { ...BINDING_FLAG, default: "0.0.0.0" },
      {
        name: "port",
        short: "p",
        value: "PORT",
        help: "serve HTTP here, not on the config's port",
      },
      { name: "agent-port", value: "PORT", help: "also serve agent checks, named by agent-send" },
      { name: "daemon", short: "d", help: DAEMON_HELP },
      { name: "pid-file", value: "FILE", help: "write the pid here; with -d, /tmp/litmus.pid" },
      { name: "unicorn-config", short: "c", value: "FILE", help: "take the pid file from this" },
      { name: "dry-run", help: "load the config as a start would, and exit" },
    ],
    commands: [
      {
        name: "check",
        summary: "Validate a config and what it includes",
        operands: "[FILE]",
        details: "With --run, the exit status is 1 if a check fails or a service's health is 0.",
        flags: [CONFIG_FLAG, {
          name: "run",
          help: "also run every check once, and show each result",
        }],
        run: (given): Promise<number> =>
          checkConfig(
            findConfig(given.operands[0] ?? given.text("config")),
            plugins,
            given.has("run"),
          ),
      },
      {
        name: "convert",
        summary: "Print a config file as YAML",
        operands: "FILE",
        run: async ({ operands }): Promise<void> =>
          print(await convertToYaml(operands[0], plugins, warn)),
      },
      ctlCommand("ctl", plugins),
      agentCommand("agent-check", plugins),
    ],
    run: (given): Promise<number> => serveRest(given, plugins),
  };
}

async function serveRest(given: Invocation, plugins: readonly CheckPlugin[]): Promise<number> {
  const unicorn = await readUnicornConfig(given.text("unicorn-config"));
  const daemon = given.has("daemon");
  const path = given.text("pid-file") ?? unicorn.pidFile ??
    (daemon ? "/tmp/litmus.pid" : undefined);
  return (given.has("dry-run") ? dryRun : serve)({
    name: "litmus",
    configFile: findConfig(given.text("config")),
    plugins,
    host: hostOf(given),
    rest: { port: given.get("port", parsePort) },
    agents: given.all("agent-port", (text): AgentPort => ({ port: parsePort(text) })),
    daemon,
    pidFile: path === undefined ? undefined : { path, required: true },
    notices: unicorn.notices,
  });
}

function agentCommand(name: string, plugins: readonly CheckPlugin[]): Command {
  return {
    name,
    summary: "Answer HAProxy's agent checks with the health of services",
    flags: [
      { name: "service", short: "s", value: "SERVICE:PORT,...", help: "a port for each service" },
      { name: "port", short: "P", value: "PORT", help: "one port for all, named by agent-send" },
      CONFIG_FLAG,
      BINDING_FLAG,
      {
        name: "pid-file",
        short: "p",
        value: "FILE",
        default: "/tmp/litmus-agent-check.pid",
        help: "write the pid here",
      },
      { name: "daemonize", short: "D", help: DAEMON_HELP },
      { name: "workers", short: "w", value: "N", help: "ignored: one process serves every client" },
    ],
    run(given): Promise<number> {
      const port = given.get("port", parsePort);
      if (given.has("service") === given.has("port")) {
        throw new UserError("expected either -s SERVICE:PORT,... or -P PORT");
      }
      return serve({
        name: "litmus-agent-check",
        configFile: findConfig(given.text("config")),
        plugins,
        host: hostOf(given),
        agents: port ? [{ port }] : given.all("service", parseServicePorts).flat(),
        daemon: given.has("daemonize"),
        // Several instances may share the default pid file, so a clash there is not fatal.
        pidFile: { path: given.text("pid-file")!, required: given.has("pid-file") },
        notices: [],
      });
    },
  };
}

function hostOf(given: Invocation): string {
  return (given.text("binding") ?? "").replace(/^\[(.*)\]$/, "$1");
}

function parseServicePorts(text: string): AgentPort[] {
  return text.replace(/,$/, "").split(",").map((pair): AgentPort => {
    const [, service = "", port] = /^(.*):(\d+)$/.exec(pair.trim()) ?? [];
    if (!fitsFileName(service)) throw new UserError("expected SERVICE:PORT, such as web:9294");
    return { service, port: parsePort(port) };
  });
}
