import { type Decoder, integer } from "../../../lib/config/decode.ts";
import type { Check, CheckContext, Reading } from "../../../lib/litmus/check.ts";
import { outputOf } from "./run.ts";

/** How many connections the server is meant to hold at once. */
export const maxconn: Decoder<number> = integer(1, 2 ** 31);

/** The connections of a listening socket: accepted, and waiting to be. */
export interface SocketLoad {
  readonly active: number;
  readonly queued: number;
}

/** Runs `ss` and gives its lines. Using `ss` means that litmus needs no access to /proc itself. */
export async function listSockets(args: string[], context: CheckContext): Promise<string[]> {
  const output = await outputOf(["ss", "--no-header", "--numeric", ...args], 64 << 20, context);
  return new TextDecoder().decode(output).split("\n");
}

/** The metric for a TCP or Unix socket. `count` gives undefined if no socket is listening. */
export function utilizationCheck(
  { weight, maxconn }: { weight: number; maxconn: number },
  rubyClass: string,
  socket: string,
  count: (context: CheckContext) => Promise<SocketLoad | undefined>,
): Check {
  const percentQueued = (queued: number): number => Math.round(100 * queued / maxconn);
  const labelOf = ({ active, queued }: SocketLoad): string =>
    `${rubyClass}(weight: ${weight}, maxconn: ${maxconn}, active: ${active}, queued: ${queued}, ` +
    `utilization: ${percentQueued(queued)}, ${socket})`;
  const idle = { active: 0, queued: 0 };
  return {
    label: labelOf(idle),
    weight,
    async run(context): Promise<Reading> {
      const load = await count(context);
      const { active, queued } = load ?? idle;
      const used = (active + 2 * queued) / (3 * maxconn);
      return {
        value: queued === 0 ? weight : Math.max(1, weight * (1 - used)),
        reason: load ? undefined : "nothing listens there, so nothing is queued",
        label: labelOf({ active, queued }),
        stats: {
          socket_active: active,
          socket_queued: queued,
          socket_utilization: percentQueued(queued),
        },
      };
    },
  };
}
