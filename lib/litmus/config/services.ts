import { optional, scalar } from "../../config/decode.ts";
import { quote, UserError, within } from "../../errors.ts";
import { type Check, parseSecondsMs, type Role } from "../check.ts";
import { fitsFileName } from "../force_file.ts";
import {
  type CheckStatement,
  knownEntries,
  type Reader,
  type ServiceStatement,
  type Statement,
} from "./statement.ts";
import { LIST_OF } from "./yaml_form.ts";

const DEFAULT_TIMEOUT_SECONDS = 5;

/** A check in its place in a service. */
export interface ServiceCheck {
  readonly role: Role;
  readonly type: string;
  /** Names it in logs and metrics, as `dependencies[0]`: a label may hold a secret. */
  readonly id: string;
  readonly timeoutMs: number;
  readonly check: Check;
}

/** A service, with its dependencies before its metrics. */
export interface Service {
  readonly name: string;
  readonly checks: readonly ServiceCheck[];
}

/** Decodes every service. They come sorted by name. */
export function decodeServices(
  statements: readonly Statement[],
  reader: Reader,
): Service[] {
  const { warn } = reader;
  const latest = new Map<string, ServiceStatement>();
  for (const statement of statements) {
    if (!("name" in statement)) continue;
    const earlier = latest.get(statement.name);
    if (earlier) warn(`${statement.where}: this service replaces the one at ${earlier.where}`);
    latest.set(statement.name, statement);
  }
  return [...latest.values()].map(({ where, name, checks }): Service => {
    if (!fitsFileName(name)) {
      const rule = "expected up to 200 bytes, with no / and no space at either end";
      throw new UserError(`${where}: bad service name ${quote(name)}; ${rule}`);
    }
    const [dependencies, metrics] = ["dependency", "metric"].map((role): ServiceCheck[] =>
      checks.filter(({ plugin }): boolean => plugin.role === role)
        .map((check, index): ServiceCheck => decodeCheck(check, index, reader))
    );
    if (metrics.length === 0) warn(`${where}: ${name} has no metric, so its health is always 0`);
    if (name === "global") warn(`${where}: a force on "global" applies to every service`);
    return { name, checks: [...dependencies, ...metrics] };
  }).sort((a, b): number => a.name < b.name ? -1 : 1);
}

function decodeCheck(
  { where, plugin, options }: CheckStatement,
  index: number,
  reader: Reader,
): ServiceCheck {
  const keys = [...Object.keys(plugin.options), "timeout", "timeout_seconds"];
  const own = Object.fromEntries(
    knownEntries(Object.entries(options), [...new Set(keys)], where, reader)
      .filter(([key]): boolean => key in plugin.options),
  );
  const { timeout, timeout_seconds } = options;
  return within(where, (): ServiceCheck => {
    const limitMs = optional(scalar(parseLimitMs), 0);
    // The original heeds one or the other by type. With both, the longer fails nothing new.
    const timeoutMs =
      Math.max(limitMs(timeout, "timeout"), limitMs(timeout_seconds, "timeout_seconds")) ||
      (plugin.timeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS) * 1000;
    const { role, type } = plugin;
    return { role, type, id: `${LIST_OF[role]}[${index}]`, timeoutMs, check: plugin.create(own) };
  });
}

// To Ruby, zero is no limit. Here every check has one, so zero stands for the default.
function parseLimitMs(text: string): number {
  const limitMs = parseSecondsMs(text);
  if (limitMs < 0) throw new UserError("expected a number of seconds that is not negative");
  return limitMs;
}
