// The records that describe the zone itself: SOA, NS, and the name servers' addresses.
import { parseIp } from "../../../lib/net/ip.ts";
import { type PackedIp, packIp } from "../../../lib/net/packed_ip.ts";
import { HEADER_BYTES, type Query, TYPE } from "./query.ts";
import { encodeName, POINTER_BYTES, type ReplyWriter, SECTION, type Section } from "./reply.ts";

/** The TTL of the SOA, the NS records and their addresses. */
export const ZONE_TTL = 300;
// How long "no such record" may be cached: a member can join at any moment.
const NEGATIVE_TTL = 1;
// Serial, refresh, retry, expire, minimum. Nothing transfers the zone, so only the last matters.
const SOA_NUMBERS = [1, 3600, 600, 86400, NEGATIVE_TTL];

/** A name server of the zone. */
export interface Nameserver {
  readonly name: string;
  /** Absent for the default name server, whose address is the one that the query arrived at. */
  readonly addresses?: readonly PackedIp[];
}

/** A name server's addresses, for a question that arrived at `local`. */
export function addressesOf({ addresses }: Nameserver, local: string): readonly PackedIp[] {
  const ip = addresses ? undefined : parseIp(local);
  return addresses ?? (ip ? [packIp(ip)] : []);
}

/** Writes the zone's NS records and their addresses, for a question about the zone's own name. */
export function writeNameservers(
  out: ReplyWriter,
  nameservers: readonly Nameserver[],
  zone: string,
  local: string,
): void {
  const offsets = nameservers.map(({ name }): number => {
    const isInside = name.endsWith(`.${zone}`);
    const labels = encodeName(name).subarray(0, isInside ? name.length - zone.length : undefined);
    out.pointer(HEADER_BYTES);
    out.record(SECTION.ANSWER, TYPE.NS, ZONE_TTL, labels.length + (isInside ? POINTER_BYTES : 0));
    const offset = out.length;
    out.bytes(labels);
    if (isInside) out.pointer(HEADER_BYTES);
    return offset;
  });
  nameservers.forEach((nameserver, i): void => {
    for (const ip of addressesOf(nameserver, local)) {
      out.pointer(offsets[i]);
      out.address(SECTION.ADDITIONAL, ip, ZONE_TTL);
    }
  });
}

/** Writes the SOA, for a question about the zone's own name. */
export function writeApexSoa(out: ReplyWriter): void {
  writeSoa(out, SECTION.ANSWER, ZONE_TTL, HEADER_BYTES);
}

/** Writes the SOA of an empty answer. Without an SOA, unbound repeats the query. */
export function writeDenial(out: ReplyWriter, query: Query, zone: string | undefined): void {
  // The zone's name is a suffix of the question's. With no zone, the queried name is the apex.
  const apexOffset = zone ? query.end - 4 - (zone.length + 2) : HEADER_BYTES;
  writeSoa(out, SECTION.AUTHORITY, NEGATIVE_TTL, apexOffset);
}

function writeSoa(out: ReplyWriter, section: Section, ttl: number, apexOffset: number): void {
  out.pointer(apexOffset);
  out.record(section, TYPE.SOA, ttl, 2 * POINTER_BYTES + 4 * SOA_NUMBERS.length);
  // MNAME and RNAME are both the apex, since an extra label could exceed the name length limit.
  out.pointer(apexOffset);
  out.pointer(apexOffset);
  for (const number of SOA_NUMBERS) out.long(number);
}
