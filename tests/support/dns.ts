// A DNS client's side of the wire, sharing no code with the server.
import { Buffer } from "node:buffer";
import { formatIp } from "../../lib/net/ip.ts";

export const TYPES = { A: 1, NS: 2, SOA: 6, MX: 15, AAAA: 28, SRV: 33, OPT: 41, ANY: 255 };
const RCODES = {
  0: "NOERROR",
  1: "FORMERR",
  2: "SERVFAIL",
  3: "NXDOMAIN",
  4: "NOTIMP",
  5: "REFUSED",
  16: "BADVERS",
};
const word = (value) => [value >> 8, value & 255];

/** `name` is text, or a list of labels. */
export function dnsQuery(
  name,
  type = "A",
  { id = 7, flags = 0x0100, edns, version = 0, klass = 1, dnssec = false } = {},
) {
  const labels = typeof name === "string" ? name.split(".").filter(Boolean) : name;
  return Uint8Array.from([
    ...[id, flags, 1, 0, 0, edns ? 1 : 0].flatMap(word),
    ...labels.flatMap((label) => [label.length, ...Buffer.from(label, "latin1")]),
    0,
    ...[TYPES[type], klass].flatMap(word),
    ...edns ? [0, ...[41, edns, version, dnssec ? 0x8000 : 0, 0].flatMap(word)] : [],
  ]);
}

/** Reads a reply strictly: anything that a client could choke on throws. */
export function dnsReply(bytes) {
  const message = Buffer.from(bytes);
  let at = 12;
  const nameAt = (start) => {
    const length = message.readUInt8(start);
    if (length === 0) return ["", start + 1];
    if (length >= 0xc0) {
      const target = message.readUInt16BE(start) & 0x3fff;
      if (target >= start) throw new Error("a pointer leads forward");
      return [nameAt(target)[0], start + 2];
    }
    if (length > 63) throw new Error("a label is too long");
    const [rest, end] = nameAt(start + 1 + length);
    return [`${message.toString("latin1", start + 1, start + 1 + length)}.${rest}`, end];
  };
  if (message.readUInt16BE(4) === 1) at = nameAt(12)[1] + 4;
  const records = (countAt) =>
    Array.from({ length: message.readUInt16BE(countAt) }, () => {
      const [name, fixed] = nameAt(at);
      const type = Object.keys(TYPES).find((key) => TYPES[key] === message.readUInt16BE(fixed));
      const start = fixed + 10;
      at = start + message.readUInt16BE(fixed + 8);
      const data = {
        A: () => message.subarray(start, at).join("."),
        AAAA: () => formatIp(message.subarray(start, at)),
        SRV: () =>
          [...[0, 2, 4].map((i) => message.readUInt16BE(start + i)), nameAt(start + 6)[0]].join(
            " ",
          ),
        NS: () => nameAt(start)[0],
        SOA: () => nameAt(start)[0],
        OPT: () => "",
      }[type]();
      return { name, type, ttl: message.readUInt32BE(fixed + 4), data };
    });
  const [answers, authority, additional] = [6, 8, 10].map(records);
  if (at !== message.length) throw new Error("the records do not end where the message does");
  const flags = message.readUInt16BE(2);
  const extended = additional.at(-1)?.type === "OPT" ? additional.at(-1).ttl >>> 24 << 4 : 0;
  return {
    id: message.readUInt16BE(0),
    status: RCODES[flags & 15 | extended],
    flags: Object.entries({ qr: 15, aa: 10, tc: 9, rd: 8, ra: 7, z: 6, ad: 5, cd: 4 })
      .filter(([, bit]) => flags >> bit & 1).map(([name]) => name).join(" "),
    size: message.length,
    answers,
    data: answers.map(({ data }) => data).sort(),
    authority,
    additional,
  };
}
