// `litmus check`: validates a config before a reload, or before replacing the Ruby original.
import { oneLine } from "../errors.ts";
import { print } from "../os/files/streams.ts";
import { standardError } from "../os/log/log.ts";
import { stopSignal } from "../os/process/signals.ts";
import { aborted, systemClock } from "../os/time/clock.ts";
import type { CheckPlugin } from "./check.ts";
import { loadConfig } from "./config/load.ts";
import type { Service } from "./config/services.ts";
import { type CheckResult, measure } from "./measure.ts";
import { readAdminToken } from "./rest/admin.ts";

/** Prints a warning about a config. */
export function warn(message: string): void {
  standardError.push(oneLine(`litmus: warning: ${message}`));
}

/** Validates a config and, if asked, runs each of its checks once. Gives the exit status. */
export async function checkConfig(
  file: string,
  plugins: readonly CheckPlugin[],
  runs: boolean,
): Promise<number> {
  const { settings, services, warnings, unknownKeys } = await loadConfig(file, plugins);
  await readAdminToken(settings);
  warnings.forEach(warn);
  for (const message of unknownKeys) standardError.push(oneLine(`litmus: ${message}`));
  const valid = unknownKeys.length === 0;
  const count = `${services.length} service${services.length === 1 ? "" : "s"}`;
  if (valid) await print(`${file} is valid: ${count}\n`);
  if (!runs) return valid ? 0 : 1;
  // A script check has its own process group, so it misses Ctrl-C and we must stop it ourselves.
  const stop = stopSignal();
  return await Promise.race([runAll(services, stop), aborted(stop)]) && valid ? 0 : 1;
}

// One service at a time, so that a large config does not overload what it measures.
async function runAll(services: readonly Service[], stop: AbortSignal): Promise<boolean> {
  let allWell = true;
  for (const service of services) {
    const { health, results } = await measure(service, systemClock, stop);
    await print(`\n${service.name}: health ${health}\n${results.map(resultLines).join("")}`);
    allWell &&= health > 0 && results.every(({ ok }): boolean => ok);
  }
  return allWell;
}

function resultLines({ of, ok, value, label, reason, durationMs }: CheckResult): string {
  const outcome = !ok ? "FAIL" : of.role === "metric" ? String(value) : "OK";
  const line = `  ${outcome.padEnd(4)}  ${label}  (${Math.round(durationMs)} ms)\n`;
  return reason ? `${line}        ${reason}\n` : line;
}
