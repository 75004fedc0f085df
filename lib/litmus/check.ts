// The contract between litmus and the plugins in plugins/checks/.
import { type Decoder, object, scalar } from "../config/decode.ts";
import { parseDurationMs, wholeNumber } from "../config/scalars.ts";
import { UserError } from "../errors.ts";
import type { Clock } from "../os/time/clock.ts";

/** A dependency must pass for its service to be up; a metric adds to the service's health. */
export type Role = "dependency" | "metric";

/** What a check gets for one attempt. */
export interface CheckContext {
  /** Aborts at the timeout. The check then has a moment to clean up or return a partial reading. */
  readonly signal: AbortSignal;
  readonly timeoutMs: number;
  readonly clock: Clock;
}

/** What a metric found. */
export interface Reading {
  /** Its share of the service's health. */
  readonly value: number;
  /** Why the value is not higher, where that is worth a line in the log. */
  readonly reason?: string;
  /** Replaces the check's label, for checks whose label includes measured values. */
  readonly label?: string;
  /** Figures for `GET /SERVICE/metrics`. */
  readonly stats?: Readonly<Record<string, number>>;
}

/** One configured check. */
export interface Check {
  /** How the status page names it, such as `Metric::CPULoad(100)`. */
  readonly label: string;
  readonly weight?: number;
  /** Makes one attempt, and throws to fail with a reason. A dependency returns nothing. */
  run(context: CheckContext): Reading | void | Promise<Reading | void>;
}

/** A kind of check. */
export interface CheckPlugin {
  readonly role: Role;
  /** Its `type` in YAML. */
  readonly type: string;
  /** Its class in the Ruby form, then any older names of it. */
  readonly rubyClasses: readonly string[];
  /** The options that the Ruby form gives by position. */
  readonly rubyArguments: readonly string[];
  /** The timeout when the config gives neither `timeout` nor `timeout_seconds`. Default: 5. */
  readonly timeoutSeconds?: number;
  readonly options: Readonly<Record<string, Decoder<unknown>>>;
  /** Decodes the options. It opens and starts nothing. */
  create(options: unknown): Check;
}

/** Makes a plugin whose `create` is given typed options. */
export function defineCheck<Options>(
  plugin: Omit<CheckPlugin, "options" | "create"> & {
    readonly options: { readonly [Key in keyof Options]: Decoder<Options[Key]> };
    create(options: NoInfer<Options>): Check;
  },
): CheckPlugin {
  const decode = object(plugin.options);
  return { ...plugin, create: (options): Check => plugin.create(decode(options, "") as Options) };
}

const DECIMAL = /^[+-]?(\d[\d_]*(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;

function parseDecimal(text: string): number {
  const whole = wholeNumber(text);
  if (whole !== undefined) return Number(whole);
  return DECIMAL.test(text.trim()) ? Number(text.replaceAll("_", "")) : NaN;
}

/** A metric's weight. A negative one is a penalty, unless the metric has a floor of 1. */
export const weight: Decoder<number> = scalar((text: string): number => {
  const value = parseDecimal(text);
  if (!(Math.abs(value) <= 1e6)) throw new UserError("expected a number from -1000000 to 1000000");
  return value;
});

/** A number of seconds, or a duration with a unit, in milliseconds. It may be negative. */
export function parseSecondsMs(text: string): number {
  if (/\d[a-zµμ]+$/.test(text)) return parseDurationMs(text);
  const seconds = parseDecimal(text);
  if (!Number.isFinite(seconds)) throw new UserError("expected seconds, such as 2 or 0.5");
  return seconds * 1000;
}

/** As {@link parseSecondsMs}, but over zero. */
export const positiveSecondsMs: Decoder<number> = scalar((text: string): number => {
  const spanMs = parseSecondsMs(text);
  if (spanMs <= 0) throw new UserError("expected a number of seconds over zero");
  return spanMs;
});
