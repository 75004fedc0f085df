import { fail, list, optional, scalar, text } from "../../lib/config/decode.ts";
import { causeOf } from "../../lib/errors.ts";
import {
  type Check,
  type CheckPlugin,
  defineCheck,
  type Reading,
  weight,
} from "../../lib/litmus/check.ts";
import { formatEndpoint, parseEndpoint } from "../../lib/net/endpoint.ts";
import { withConnection } from "../../lib/os/sockets/connect.ts";

const OPTIONS = {
  weight,
  hosts: list(scalar(parseEndpoint)),
  // litmus enforces the timeout. It is declared here only for the label, as in the Ruby original.
  timeout_seconds: optional(text),
};

/** Scores the share of some hosts that accept a connection. */
export const internetHealth: CheckPlugin = defineCheck({
  role: "metric",
  type: "internet_health",
  rubyClasses: ["Metric::InternetHealth"],
  rubyArguments: ["weight", "hosts"],
  options: OPTIONS,
  create({ weight, hosts, timeout_seconds }): Check {
    if (hosts.length === 0) fail("hosts", "expected at least one host:port");
    const names = hosts.map(formatEndpoint);
    const limit = timeout_seconds ? `:timeout_seconds=>${timeout_seconds}` : "";
    return {
      label: `Metric::InternetHealth(${weight}, ["${names.join('", "')}"], {${limit}})`,
      weight,
      async run(context): Promise<Reading> {
        const outcomes = await Promise.allSettled(
          hosts.map((host): Promise<void> =>
            withConnection(host, context, (): Promise<void> => Promise.resolve())
          ),
        );
        const failures = outcomes.flatMap((outcome, i): string[] =>
          outcome.status === "rejected" ? [`${names[i]}: ${causeOf(outcome.reason)}`] : []
        );
        const value = Math.trunc(weight * (hosts.length - failures.length) / hosts.length);
        return { value, reason: failures.join("; ") || undefined };
      },
    };
  },
});
