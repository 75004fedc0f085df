import { cpus } from "node:os";
import {
  type Check,
  type CheckPlugin,
  defineCheck,
  type Reading,
  weight,
} from "../../lib/litmus/check.ts";

/** Falls as the load rises, but never to 0: taking busy hosts out would overload the rest. */
export const cpuLoad: CheckPlugin = defineCheck({
  role: "metric",
  type: "cpu_load",
  rubyClasses: ["Metric::CPULoad"],
  rubyArguments: ["weight"],
  options: { weight },
  create({ weight }): Check {
    let cpuCount: number | undefined;
    return {
      label: `Metric::CPULoad(${weight})`,
      weight,
      run(): Reading {
        // The load is the whole machine's, so count all its CPUs and not just those we may use.
        cpuCount ??= cpus().length || navigator.hardwareConcurrency;
        const load = Math.round(Deno.loadavg()[0] * 100) / 100;
        const value = Math.max(1, weight * (1 - load / cpuCount));
        return { value, stats: { cpu_load_average: load } };
      },
    };
  },
});
