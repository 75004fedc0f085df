// Which names exist, and the targets behind each.
import type { Member } from "../../../lib/membership/member.ts";
import { formatIp, parseIp } from "../../../lib/net/ip.ts";
import { isPackedIpv4, type PackedIp, packIp, unpackIp } from "../../../lib/net/packed_ip.ts";
import type { GroupView, OutputContext } from "../../../lib/rgap/output.ts";
import { isWithin, type Mapping, type Options } from "./options.ts";
import { Pool, type Target } from "./pool.ts";

/** The targets for each type of question. */
export interface Pools {
  readonly ipv4: Pool;
  readonly ipv6: Pool;
  /** Only for a name that starts with `_`. */
  readonly services?: Pool;
}

/** A mapped name. */
export interface Entry {
  readonly mapping: Mapping;
  readonly group: GroupView;
  readonly live: Pools;
  readonly fallback: Pools;
  /** The name under which its SRV targets have their labels. */
  readonly hostSuffix: string;
}

/** The name of an SRV target: `127-1-2-3` or 32 hex digits, under the entry's suffix. */
export function hostName(ip: PackedIp, { hostSuffix }: Entry): string {
  const bytes = unpackIp(ip);
  const label = isPackedIpv4(ip) ? bytes.subarray(12).join("-") : bytes.toHex();
  return `${label}.${hostSuffix}`;
}

/** The port of a target of a `services` pool. */
export function portOf({ key }: Target): number {
  return key.charCodeAt(8);
}

function addressPool(isIpv4: boolean): Pool {
  return new Pool(({ key }) => isPackedIpv4(key) === isIpv4 ? key.slice(0, 8) : undefined);
}

function servicePool(defaultPort: number): Pool {
  const suffix = String.fromCharCode(defaultPort);
  return new Pool(({ key, port }) =>
    port ? key : defaultPort ? key.slice(0, 8) + suffix : undefined
  );
}

// A fallback address is served as a member that has no life left, which gives it TTL 0.
function fallbackPools({ fallback_addresses, port }: Mapping): Pools {
  const pools = { ipv4: addressPool(true), ipv6: addressPool(false), services: servicePool(port) };
  for (const { ip } of fallback_addresses) {
    const key = `${packIp(ip)}\0`;
    const member: Member = {
      key,
      address: formatIp(ip),
      port: 0,
      state: "up",
      weight: 100,
      deadlineMs: -Infinity,
    };
    for (const pool of Object.values(pools)) pool.update(member);
  }
  return pools;
}

// `_http._tcp.web.example` has its hosts under `web.example`, since a host's name has no `_`.
function hostSuffixOf(name: string, zone: string | undefined): string {
  const suffix = name.replace(/^(_[^.]*(\.|$))+/, "");
  return suffix !== "" && (!zone || isWithin(suffix, zone)) ? suffix : name;
}

/** The names of one `dns` output. */
export class Catalog {
  readonly #entries = new Map<string, Entry>();
  readonly #parents = new Set<string>();
  readonly #servicesBySuffix = new Map<string, Entry[]>();

  constructor({ mappings, zone }: Options, context: Pick<OutputContext, "group" | "subscribe">) {
    // Names that map the same group share its pools.
    const poolsByGroup = new Map<GroupView, Map<string, Pool>>();
    for (const mapping of mappings) {
      const { name, port } = mapping;
      const group = context.group(mapping.group);
      const pools = poolsByGroup.getOrInsert(group, new Map());
      const live = {
        ipv4: pools.getOrInsertComputed("ipv4", (): Pool => addressPool(true)),
        ipv6: pools.getOrInsertComputed("ipv6", (): Pool => addressPool(false)),
        services: name.startsWith("_")
          ? pools.getOrInsertComputed(`services ${port}`, (): Pool => servicePool(port))
          : undefined,
      };
      const hostSuffix = hostSuffixOf(name, zone);
      const entry = { mapping, group, live, fallback: fallbackPools(mapping), hostSuffix };
      this.#entries.set(name, entry);
      if (live.services) this.#servicesBySuffix.getOrInsert(hostSuffix, []).push(entry);
      for (const dot of name.matchAll(/\./g)) this.#parents.add(name.slice(dot.index + 1));
    }

    const update = (group: GroupView, member: Member): void =>
      poolsByGroup.get(group)?.forEach((pool): void => pool.update(member));
    for (const group of poolsByGroup.keys()) {
      for (const member of group.members()) update(group, member);
    }
    context.subscribe((event): void => {
      if (event.kind !== "ready") update(event.group, event.member);
    });
  }

  entry(name: string): Entry | undefined {
    return this.#entries.get(name);
  }

  /** Whether a mapped name lies below this one. */
  isParent(name: string): boolean {
    return this.#parents.has(name);
  }

  /** The target that a {@link hostName} stands for; `unready` if it is too early to say. */
  host(name: string): Target | "unready" | undefined {
    const dot = name.indexOf(".");
    const entries = this.#servicesBySuffix.get(name.slice(dot + 1));
    if (!entries || dot < 0) return undefined;
    const label = name.slice(0, dot);
    const ip = /^[0-9a-f]{32}$/.test(label)
      ? Uint8Array.fromHex(label)
      : parseIp(label.replaceAll("-", "."));
    if (!ip) return undefined;
    const key = packIp(ip);
    const family = isPackedIpv4(key) ? "ipv4" : "ipv6";
    for (const { live, fallback } of entries) {
      const target = live[family].find(key) ?? fallback[family].find(key);
      if (target) return target;
    }
    return entries.every(({ group }): boolean => group.ready) ? undefined : "unready";
  }
}
