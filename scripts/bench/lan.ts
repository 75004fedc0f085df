// Hosts in network namespaces, joined by a bridge in a namespace of its own. Needs root.
import { run } from "../support/shell.ts";
import { findTool } from "../support/tools.ts";

/** One host, with the interface eth0. */
export interface LanHost {
  readonly address: string;
  /** The command prefix that runs a program on this host. */
  readonly prefix: readonly string[];
  /** Makes the host drop this share of incoming UDP datagrams from now on. */
  lose(percent: number): Promise<void>;
}

/** Makes the hosts, at most 250. Disposing of `stack` removes them. */
export async function makeLan(size: number, stack: AsyncDisposableStack): Promise<LanHost[]> {
  const ip = findTool("ip")!;
  const inside = (name: string, words: string): Promise<void> =>
    run([ip, "-n", name, ...words.split(" ")]);
  const namespace = async (suffix: string | number): Promise<string> => {
    const name = `rgap-bench-${Deno.pid}-${suffix}`;
    await run([ip, "netns", "add", name]);
    stack.defer((): Promise<void> => run([ip, "netns", "delete", name]));
    return name;
  };
  const hub = await namespace("hub");
  await inside(hub, "link add lan up type bridge");
  const hosts: LanHost[] = [];
  for (let n = 1; n <= size; n++) {
    const [name, address] = [await namespace(n), `10.9.0.${n}`];
    await inside(hub, `link add port${n} up master lan type veth peer name eth0 netns ${name}`);
    // With no IPv6 address, the kernel sends nothing of its own but ARP.
    await inside(name, "link set eth0 addrgenmode none");
    await inside(name, `address add ${address}/24 dev eth0`);
    for (const device of ["lo", "eth0"]) await inside(name, `link set ${device} up`);
    const prefix = [ip, "netns", "exec", name];
    const lose = (percent: number): Promise<void> =>
      run([
        ...prefix,
        findTool("nft")!,
        "add table ip loss; add chain ip loss in { type filter hook input priority 0; }; " +
        `add rule ip loss in meta l4proto udp numgen random mod 100 < ${percent} drop`,
      ]);
    hosts.push({ address, prefix, lose });
  }
  return hosts;
}

/** The bytes that the host of a process has sent on eth0, with all their headers. */
export function sentBytes(pid: number): number {
  return Number(
    /eth0:(.*)/.exec(Deno.readTextFileSync(`/proc/${pid}/net/dev`))![1].match(/\d+/g)![8],
  );
}
