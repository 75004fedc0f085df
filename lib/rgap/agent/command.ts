// `rgap agent`: from flags to a running Agent.
import type { Invocation } from "../../cli/command.ts";
import {
  integerIn,
  parseDurationMs,
  parsePositiveDurationMs,
  parseUint64,
} from "../../config/scalars.ts";
import { causeOf, UserError } from "../../errors.ts";
import { parseIp } from "../../net/ip.ts";
import { type PackedIp, packIp } from "../../net/packed_ip.ts";
import { aborted, systemClock } from "../../os/clock.ts";
import { findLocalAddress, parseInterfaceChoice } from "../../os/interfaces.ts";
import type { Logger } from "../../os/log.ts";
import { keepOnly } from "../../os/permissions.ts";
import { onSignals, stopSignal } from "../../os/signals.ts";
import { reportingReload, reportReady } from "../../os/systemd.ts";
import { Key } from "../../protocol/key.ts";
import { readKeyFile } from "../key_file.ts";
import { formatLinkAddress, parseLinkAddress } from "../link_address.ts";
import { Agent, type HealthOptions } from "./agent.ts";
import { Announcer, type Identity } from "./announcer.ts";
import { Destination } from "./destination.ts";
import { CLOSED_LOOP_FLAGS } from "./flags.ts";
import { parseHealthUrl } from "./health.ts";

/** Runs the agent, and gives the exit status. */
export async function runAgent(flags: Invocation, log: Logger): Promise<number> {
  const stop = stopSignal();
  const intervalMs = flags.get("interval", parseDurationMs) ?? 0;
  const drainMs = flags.get("drain-for", parseDurationMs) ?? 0;
  const health = healthOf(flags);
  const addresses = flags.all("dst", parseLinkAddress);
  const ttl = flags.get("ttl", integerIn(0, 255));
  const identity = await identityOf(flags, intervalMs, log);
  refuseContradictions(flags, identity.wire, intervalMs);
  const own = flags.text("address");
  const keyFile = flags.text("psk-file");
  keepOnly({
    net: true,
    read: keyFile ? [keyFile] : false,
    // To list interfaces, or to read the system's certificates.
    sys: own!.startsWith("@") || addresses.some(({ via, host }) => via || host.includes("%")) ||
      /^https/i.test(flags.text("health") ?? ""),
  });

  const sinks = addresses.map((to): Destination => new Destination(to, ttl, systemClock, log));
  const agent = new Agent(new Announcer(identity, sinks, systemClock, log), systemClock, log);
  if (intervalMs === 0) {
    const stopped = aborted(stop).then((): boolean => true);
    return await Promise.race([agent.once(health, stop), stopped]) ? 0 : 1;
  }

  log.info(
    `announcing ${own} in group ${identity.group} every ` +
      `${flags.text("interval")} to ${addresses.map(formatLinkAddress).join(", ")}`,
  );
  reportReady();
  const schedule = { intervalMs, health, closedLoop: identity.wire === 2 || health !== undefined };
  await agent.run(schedule, stop);
  if (drainMs > 0) {
    const drained = new AbortController();
    systemClock.after(drainMs, (): void => drained.abort());
    // A second signal cuts the drain short.
    await agent.drain(schedule, AbortSignal.any([drained.signal, stopSignal()]));
  }
  if (flags.has("leave-on-exit")) await agent.leave();
  return 0;
}

function healthOf(flags: Invocation): HealthOptions | undefined {
  const intervalMs = flags.get("health-interval", parsePositiveDurationMs)!;
  const rise = flags.get("rise", integerIn(1, 1000))!;
  const fall = flags.get("fall", integerIn(1, 1000))!;
  const probe = flags.get("health", parseHealthUrl);
  return probe && { probe, intervalMs, rise, fall };
}

async function identityOf(flags: Invocation, intervalMs: number, log: Logger): Promise<Identity> {
  const isClosedLoop = CLOSED_LOOP_FLAGS.some(({ name }): boolean => flags.has(name));
  const address = flags.get("address", parseOwnAddress);
  if (!address) throw new UserError("an address is required: set --address or RGAP_ADDRESS");
  // A mistyped interface should stop the start, not log for ever.
  address();
  return {
    wire: flags.get("wire", integerIn(1, 2)) as 1 | 2 | undefined ?? (isClosedLoop ? 2 : 1),
    group: flags.get("group", parseUint64)!,
    port: flags.get("port", integerIn(0, 65535)) ?? 0,
    weight: flags.get("weight", integerIn(0, 255))!,
    intervalMs,
    address,
    key: await keySource(flags, log),
  };
}

function parseOwnAddress(text: string): () => PackedIp {
  if (text.startsWith("@")) {
    const choice = parseInterfaceChoice(text.slice(1));
    return (): PackedIp => packIp(parseIp(findLocalAddress(choice).address)!);
  }
  // The datagram has no room for a zone.
  const ip = parseIp(text.trim().replace(/(?<=:.*)%.+$/, ""));
  if (!ip) throw new UserError("expected an IP address, @INTERFACE or @IP/prefix");
  return (): PackedIp => packIp(ip);
}

async function keySource(flags: Invocation, log: Logger): Promise<() => Key> {
  const given = ["psk", "psk-file"].filter((name): boolean => flags.has(name));
  const [source, rival] = given.length > 0
    ? given
    : ["psk", "psk-file"].filter((name): boolean => Boolean(flags.text(name)));
  if (!source) throw new UserError("a key is required: set --psk, --psk-file or their variables");
  if (rival) throw new UserError("a key and a key file are both given: set only one");
  if (source === "psk") {
    const key = flags.get("psk", (hex): Key => new Key(hex))!;
    const reload = async (): Promise<void> => {
      await reportingReload((): Promise<void> => Promise.resolve());
      log.info("nothing to reload: there is no key file");
    };
    onSignals({ SIGHUP: (): void => void reload() });
    return (): Key => key;
  }

  const file = flags.text("psk-file")!;
  let [key] = await readKeyFile(file);
  let reloading = Promise.resolve();
  const reload = async (): Promise<void> => {
    try {
      await reportingReload(async (): Promise<void> => void ([key] = await readKeyFile(file)));
      log.info(`reloaded the key from ${file}`);
    } catch (error) {
      log.error(`reload failed, so the old key stays in use: ${causeOf(error)}`);
    }
  };
  onSignals({ SIGHUP: (): void => void (reloading = reloading.then(reload)) });
  return (): Key => key;
}

// A flag that would do nothing is a mistake that would otherwise show only in an outage.
function refuseContradictions(flags: Invocation, wire: 1 | 2, intervalMs: number): void {
  const need = (names: string[], isMet: boolean, what: string): void => {
    const name = names.find((name): boolean => flags.has(name));
    if (name && !isMet) throw new UserError(`--${name} needs ${what}`);
  };
  need(["port", "weight", "leave-on-exit", "drain-for"], wire === 2, "--wire 2");
  need(["health-interval", "rise", "fall"], flags.has("health"), "--health");
  need(["drain-for"], flags.has("leave-on-exit"), "--leave-on-exit");
  need(["leave-on-exit"], intervalMs > 0, "--interval");
}
