import { type Check, type CheckPlugin, defineCheck } from "../../lib/litmus/check.ts";
import { readBackend } from "./shared/haproxy_stats.ts";
import { nonEmpty } from "./shared/options.ts";

/** Passes while a backend of the local HAProxy has a server to send traffic to. */
export const haproxyBackends: CheckPlugin = defineCheck({
  role: "dependency",
  type: "haproxy_backends",
  rubyClasses: ["Dependency::HaproxyBackends"],
  rubyArguments: ["domain_socket", "cluster"],
  timeoutSeconds: 2,
  options: { domain_socket: nonEmpty, cluster: nonEmpty },
  create: ({ domain_socket, cluster }): Check => ({
    label: `Dependency::HaproxyBackends(${domain_socket}, ${cluster})`,
    async run(context): Promise<void> {
      const { total } = await readBackend(domain_socket, cluster, context);
      if (total.weight === 0) throw new Error(`${cluster} is ${total.status}, with weight 0`);
    },
  }),
});
