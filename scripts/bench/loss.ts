// How an observer sees fifty hosts under packet loss: with receipts, without them, and with Serf.
import { sleep, systemClock } from "../../lib/os/time/clock.ts";
import type { Background } from "../support/processes.ts";
import { findTool } from "../support/tools.ts";
import { PSK } from "./fleet.ts";
import { type Benchmark, demand, type Figures } from "./harness.ts";
import { type LanHost, makeLan, sentBytes } from "./lan.ts";

const HOSTS = 50;
const LOSS_PERCENT = 30;
const SETTLE_SECONDS = 5;
const QUIET_SECONDS = 10;
const LOSSY_SECONDS = 60;

/** What a benchmark cannot run without: programs, or "root". */
export interface Needs {
  readonly needs?: readonly string[];
}

// A way for an observer to know which hosts are there.
interface Membership {
  observer(rgap: readonly string[], self: LanHost, write: (text: string) => string): string[];
  member(rgap: readonly string[], self: LanHost, observer: LanHost): string[];
  /** These match the observer's log lines, and capture the host's address. */
  readonly joined: RegExp;
  readonly gone: RegExp;
}

function ours(wire: number): Membership {
  const config = {
    listen: [":8271"],
    groups: [{ id: 1000, psk: PSK, expire: "5s" }],
    outputs: [{ kind: "eventlog" }],
  };
  return {
    observer: (rgap, _, write) => [...rgap, "listener", "-c", write(JSON.stringify(config))],
    member: (rgap, { address }, observer) => [
      ...rgap,
      ...`agent -g 1000 -a ${address} -i 1s --wire ${wire} -d ${observer.address}:8271`.split(" "),
      ...wire === 3 ? ["--name", `web-${address.split(".")[3]}`] : [],
    ],
    joined: /host (\S+) has joined/,
    gone: /host (\S+) has left/,
  };
}

// Serf with its default settings. It logs to standard output, so that is sent to standard error.
const serfAgent = ({ address }: LanHost, ...flags: string[]): string[] => [
  ...["sh", "-c", 'exec "$@" >&2', "sh", findTool("serf")!],
  ...["agent", `-node=${address}`, `-bind=${address}`, ...flags],
];
const SERF: Membership = {
  observer: (_, self) => serfAgent(self),
  member: (_, self, { address }) => serfAgent(self, `-retry-join=${address}`, "-retry-interval=1s"),
  joined: /EventMemberJoin: (\S+)/,
  gone: /EventMemberFailed: (\S+)/,
};

function underLoss(
  name: string,
  what: string,
  needs: string[],
  way: Membership,
): Benchmark & Needs {
  return {
    name,
    about: `${HOSTS} hosts with ${what}, at ${LOSS_PERCENT}% loss for ${LOSSY_SECONDS} s`,
    program: "rgap",
    isOursAlone: true,
    mostRounds: 3,
    needs: ["root", "ip", "nft", ...needs],
    async run({ argv }, processes): Promise<Figures> {
      await using stack = new AsyncDisposableStack();
      const [first, ...others] = await makeLan(HOSTS + 1, stack);
      const present = new Set<string>();
      let leaves = 0;
      const onLine = (line: string): void => {
        const [joined, gone] = [way.joined.exec(line)?.[1], way.gone.exec(line)?.[1]];
        if (joined && joined !== first.address) present.add(joined);
        if (gone && present.delete(gone)) leaves++;
      };
      const write = (text: string): string => processes.write("rgap.yaml", text);
      const observer = processes.start([...first.prefix, ...way.observer(argv, first, write)], {
        onLine,
      });
      const options = { env: { RGAP_PSK: PSK }, isQuiet: true };
      const members = others.map((host): Background =>
        processes.start([...host.prefix, ...way.member(argv, host, first)], options)
      );
      await processes.until("every host", (): boolean => present.size === HOSTS, 120_000);
      await sleep(systemClock, 1000 * SETTLE_SECONDS);

      const sent = (): number =>
        [observer, ...members].reduce((sum, { pid }): number => sum + sentBytes(pid), 0);
      const bytesEachSecond = async (seconds: number): Promise<number> => {
        const before = sent();
        await sleep(systemClock, 1000 * seconds);
        return (sent() - before) / seconds / HOSTS;
      };
      const quietBytes = await bytesEachSecond(QUIET_SECONDS);
      demand(present.size === HOSTS, "a host was gone before any loss");
      for (const host of [first, ...others]) await host.lose(LOSS_PERCENT);
      leaves = 0;
      const lossyBytes = await bytesEachSecond(LOSSY_SECONDS);
      const falseLeaves = leaves;

      const victim = others.findIndex(({ address }): boolean => present.has(address));
      const crashMs = performance.now();
      members[victim].signal("SIGKILL");
      await processes.until("the crash", () => !present.has(others[victim].address), 120_000);
      return {
        "false leaves": falseLeaves,
        "crash seen after, s": (performance.now() - crashMs) / 1000,
        "sent for each host, no loss, B/s": quietBytes,
        "sent for each host, with loss, B/s": lossyBytes,
      };
    },
  };
}

export const LOSS: readonly (Benchmark & Needs)[] = [
  underLoss("loss", "receipts", [], ours(3)),
  underLoss("loss-v2", "version 2, which has no receipts", [], ours(2)),
  underLoss("loss-serf", "Serf in place of rgap", ["serf"], SERF),
];
