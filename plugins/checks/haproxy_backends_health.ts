import { boolean, optional } from "../../lib/config/decode.ts";
import {
  type Check,
  type CheckPlugin,
  defineCheck,
  type Reading,
  weight,
} from "../../lib/litmus/check.ts";
import { readBackend } from "./shared/haproxy_stats.ts";
import { nonEmpty } from "./shared/options.ts";

const OPTIONS = {
  weight,
  domain_socket: nonEmpty,
  cluster: nonEmpty,
  ignore_maint: optional(boolean, false),
};

/** Scores the share, by weight, of a backend's servers that are UP. */
export const haproxyBackendsHealth: CheckPlugin = defineCheck({
  role: "metric",
  type: "haproxy_backends_health",
  rubyClasses: ["Metric::HaproxyBackendsHealth"],
  rubyArguments: ["weight", "domain_socket", "cluster"],
  timeoutSeconds: 2,
  options: OPTIONS,
  create: ({ weight, domain_socket, cluster, ignore_maint }): Check => ({
    label: `Metric::HaproxyBackendsHealth(${weight}, ${cluster})`,
    weight,
    async run(context): Promise<Reading> {
      let up = 0;
      let all = 0;
      for (const server of (await readBackend(domain_socket, cluster, context)).servers) {
        // `UP 1/3` has failed a check, but still takes traffic.
        if (server.status.startsWith("UP")) up += server.weight;
        if (!(ignore_maint && server.status.startsWith("MAINT"))) all += server.weight;
      }
      if (up === 0) return { value: 0, reason: `no server of ${cluster} is UP` };
      return { value: Math.trunc(weight * up / all) };
    },
  }),
});
