import { matching, optional } from "../../lib/config/decode.ts";
import {
  type Check,
  type CheckPlugin,
  defineCheck,
  type Reading,
  weight,
} from "../../lib/litmus/check.ts";
import { nonEmpty } from "./shared/options.ts";
import { excerpt, run } from "./shared/run.ts";

const MOST_OUTPUT_BYTES = 4096;
const OPTIONS = { command: nonEmpty, weight, scale: optional(matching(/^(1|100)$/, "1 or 100")) };

/** Scores the number that a shell command prints first: a fraction, or 0 to 100. */
export const scriptMetric: CheckPlugin = defineCheck({
  role: "metric",
  type: "script",
  rubyClasses: ["Metric::Script"],
  rubyArguments: ["command", "weight"],
  options: OPTIONS,
  create: ({ command, weight, scale }): Check => ({
    label: `Metric::Script(${command}, ${weight})`,
    weight,
    async run(context): Promise<Reading> {
      const { stdout, failure } = await run(["/bin/sh", "-c", command], MOST_OUTPUT_BYTES, context);
      const number = parseFloat(new TextDecoder().decode(stdout).replace(/(?<=\d)_(?=\d)/g, ""));
      if (!Number.isFinite(number)) throw new Error(failure ?? noNumber(stdout));
      // As in the Ruby original, the number counts even if the command fails: `grep -c` exits with
      // 1 when it prints 0.
      return { value: valueOf(Math.max(0, number), weight, scale), reason: failure };
    },
  }),
});

function noNumber(stdout: Uint8Array): string {
  const said = excerpt(stdout);
  return said ? `it printed no number: ${said}` : "it printed no number";
}

function valueOf(number: number, weight: number, scale: string | undefined): number {
  // The Ruby original scores weight * number, so its configs pair a script that prints 0 to 100
  // with a weight of at most 1.
  if (scale === undefined && weight <= 1) return Math.min(100, weight * number);
  const full = Number(scale ?? (number > 1 ? 100 : 1));
  return weight * Math.min(number, full) / full;
}
