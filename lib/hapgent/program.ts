import type { Command } from "../cli/command.ts";
import { causeOf, oneLine, quote, UserError } from "../errors.ts";
import { askAgent } from "../haproxy/agent_client.ts";
import { type Endpoint, formatEndpoint, parseEndpoint } from "../net/endpoint.ts";
import { print } from "../os/files/streams.ts";
import { systemClock } from "../os/time/clock.ts";
import { serve } from "./serve.ts";
import { listenEndpoint, SETTINGS_HELP, stateFile, upIsReady } from "./settings.ts";
import { readState, replyFor } from "./state.ts";

const PROBE_LIMIT_MS = 5000;
const LOOPBACK_OF: Readonly<Record<string, string>> = { "0.0.0.0": "127.0.0.1", "::": "::1" };

/** The command table of `hapgent`. */
export function hapgentProgram(): Command {
  return {
    name: "hapgent",
    summary: "Answer HAProxy's agent checks from a state file",
    details: `${SETTINGS_HELP}

Signals:
  SIGUSR1  set the status to UP and save it
  SIGUSR2  set the status to DOWN and save it
  SIGHUP   read the state file again; a missing or invalid one gives FAIL`,
    run: serve,
    commands: [
      {
        name: "check",
        summary: "Print the reply that a state file would give",
        operands: "[FILE]",
        details:
          "FILE defaults to HAPGENT_STATE_FILE. An invalid file gives its fault and status 1.",
        run: ({ operands }): Promise<void> => check(operands[0]),
      },
      {
        name: "probe",
        summary: "Ask an agent and print its reply",
        operands: "[HOST:PORT]",
        details: "The default is the hapgent at HAPGENT_IP and HAPGENT_PORT.\n" +
          `Any reply, even DOWN, gives status 0. None within ${PROBE_LIMIT_MS / 1000} s gives 1.`,
        run: ({ operands }): Promise<void> => probe(operands[0]),
      },
    ],
  };
}

async function check(path: string = stateFile()): Promise<void> {
  await print(replyFor(await readState(path), upIsReady()));
}

async function probe(address?: string): Promise<void> {
  const endpoint = address === undefined ? ownEndpoint() : givenEndpoint(address);
  let line: string;
  try {
    line = await askAgent({ endpoint, timeoutMs: PROBE_LIMIT_MS, clock: systemClock });
  } catch (error) {
    throw new UserError(`no reply from ${formatEndpoint(endpoint)}: ${causeOf(error)}`);
  }
  await print(`${oneLine(line)}\n`);
}

function ownEndpoint(): Endpoint {
  const { host, port } = listenEndpoint();
  return { host: LOOPBACK_OF[host] ?? host, port };
}

function givenEndpoint(address: string): Endpoint {
  try {
    return parseEndpoint(address);
  } catch (error) {
    throw new UserError(`${causeOf(error)}, found ${quote(address)}`);
  }
}
