import { causeOf, quote } from "../../../lib/errors.ts";
import { inLots, type RuntimeApi, runtimeApi } from "../../../lib/haproxy/runtime_api.ts";
import { readServers } from "../../../lib/haproxy/servers.ts";
import { formatEndpoint } from "../../../lib/net/endpoint.ts";
import { FaultLog } from "../../../lib/os/fault_log.ts";
import { throttle } from "../../../lib/os/log.ts";
import { Wakeup } from "../../../lib/os/wakeup.ts";
import type { OutputContext, OutputPlugin } from "../../../lib/rgap/output.ts";
import { type Mapping, type Options, parseOptions } from "./options.ts";
import { Planner, type Step } from "./planner.ts";

// While a server waits for its sessions to end.
const DRAIN_POLL_MS = 250;
// Every other reply is a refusal. The last is a delete that must wait for connections to close.
const SUCCESS = /^(|New server registered\.|Server deleted\.)$/;
const TRY_AGAIN = /still has connections|connections attached/i;

async function keepInStep(
  mapping: Mapping,
  options: Options,
  context: OutputContext,
): Promise<void> {
  const { clock, log } = context;
  const { socket, interval } = options;
  const where = `backend ${mapping.backend} at ${
    "path" in socket ? socket.path : formatEndpoint(socket)
  }`;
  const api = runtimeApi(socket, clock);
  const group = context.group(mapping.group);
  const planner = new Planner(mapping, options.drain_timeout);
  const faults = new FaultLog(log, clock);
  const warn = throttle(log, clock, 60_000);
  const changed = new Wakeup(clock, context.signal);
  context.subscribe((event): void => {
    if (event.group !== group) return;
    if (event.kind === "left" && !group.ready) planner.leftEarly(event.member);
    changed.poke();
  });
  if (group.ready && group.count("up") === 0) {
    log.warn(
      `group ${group.id} is ready with no members, so every server of ours in ${where} is ` +
        "drained: for restarts to be safe, set readiness_delay above the agents' interval",
    );
  }

  let pauseMs: number;
  do {
    pauseMs = interval;
    try {
      const servers = await readServers(api, mapping.backend);
      // Readiness is read first: a list taken before it came may lack members.
      const wanted = { ready: group.ready, members: await group.sorted() };
      const { steps, isWaiting, portless } = planner.plan(wanted, servers, clock.monotonicMs());
      if (portless) {
        warn("port", () => `${portless.address} announces no port, and ${where} has no \`port\``);
      }
      await carryOut(steps, api, context);
      if (isWaiting) pauseMs = Math.min(interval, DRAIN_POLL_MS);
      faults.recovered(`${where} is in step again`);
    } catch (error) {
      planner.failed();
      faults.failed(`cannot update ${where}: ${causeOf(error)}`);
    }
  } while (await changed.wait(pauseMs));
}

// One refused step does not hold up the others; the first refusal is thrown at the end.
async function carryOut(steps: Step[], api: RuntimeApi, context: OutputContext): Promise<void> {
  let refusal: string | undefined;
  for (const batch of inLots(steps)) {
    if (context.signal.aborted) break;
    const replies = await api.run(batch.flatMap(({ commands }): readonly string[] => commands));
    for (const { commands, done } of batch) {
      const own = replies.splice(0, commands.length);
      const at = own.findIndex((reply): boolean => !SUCCESS.test(reply));
      if (at < 0 && done) context.log.info(done);
      if (at < 0 || TRY_AGAIN.test(own[at])) continue;
      // Not the whole command: server_options can hold a secret.
      const command = commands[at].split(" ", 3).join(" ");
      refusal ??= `to \`${command}\` HAProxy said ${quote(own[at])}`;
    }
  }
  if (refusal) throw new Error(refusal);
}

/** Keeps HAProxy backends equal to groups through the Runtime API, with no reload. */
export const haproxy: OutputPlugin<Options> = {
  kind: "haproxy",
  parse: parseOptions,
  needs: ({ socket }) => ({ write: "path" in socket ? [socket.path] : [] }),
  async run(options, context): Promise<void> {
    await Promise.all(options.mappings.map((mapping) => keepInStep(mapping, options, context)));
  },
};
