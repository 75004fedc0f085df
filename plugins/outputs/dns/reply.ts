// Writing DNS replies.
import { isPackedIpv4, type PackedIp } from "../../../lib/net/packed_ip.ts";
import { HEADER_BYTES, type Query, RCODE, TYPE } from "./query.ts";

export const LONGEST_MESSAGE_BYTES = 65535;
/** A record's type, class, TTL and length. */
export const RECORD_BYTES = 10;
export const POINTER_BYTES = 2;
/** A compression pointer has 14 bits, so it reaches only offsets below this. */
export const POINTER_REACH = 0x4000;
export const OPT_BYTES = 11;

export const FLAG = { AA: 0x0400, TC: 0x0200, RA: 0x0080 } as const;
const RESPONSE = 0x8000;
const OPCODE_AND_RD = 0x7900;
const OUR_EDNS_BYTES = 1232;

/** The offset of each section's count in the header. */
export const SECTION = { ANSWER: 6, AUTHORITY: 8, ADDITIONAL: 10 } as const;
export type Section = typeof SECTION[keyof typeof SECTION];

/** A name as it goes on the wire, from ASCII labels with no final dot. */
export function encodeName(name: string): Uint8Array {
  const labels = name.split(".").map((label): string => String.fromCharCode(label.length) + label);
  return new TextEncoder().encode(`${labels.join("")}\0`);
}

/** Writes one reply at a time into its own buffer. Callers work out first that it will fit. */
export class ReplyWriter {
  readonly #bytes = new Uint8Array(LONGEST_MESSAGE_BYTES);
  readonly #view = new DataView(this.#bytes.buffer);
  #at = 0;
  #query: Query | undefined;

  /** How many bytes have been written. */
  get length(): number {
    return this.#at;
  }

  get hasAnswers(): boolean {
    return this.#view.getUint16(SECTION.ANSWER) > 0;
  }

  /** Starts a reply with the query's id and its question, byte for byte. */
  begin(message: Uint8Array, query: Query | undefined): void {
    this.#query = query;
    this.#at = query?.end ?? HEADER_BYTES;
    for (let i = 0; i < this.#at; i++) this.#bytes[i] = message[i];
    this.#view.setUint32(4, query ? 0x10000 : 0);
    this.#view.setUint32(8, 0);
  }

  /** The question's name again, in full or as a pointer. */
  questionName(compressed: boolean): void {
    if (compressed) return this.pointer(HEADER_BYTES);
    const end = this.#query!.end - 4;
    this.#bytes.copyWithin(this.#at, HEADER_BYTES, end);
    this.#at += end - HEADER_BYTES;
  }

  pointer(offset: number): void {
    this.word(0xc000 | offset);
  }

  bytes(bytes: Uint8Array): void {
    this.#bytes.set(bytes, this.#at);
    this.#at += bytes.length;
  }

  word(value: number): void {
    this.#view.setUint16(this.#at, value);
    this.#at += 2;
  }

  long(value: number): void {
    this.#view.setUint32(this.#at, value);
    this.#at += 4;
  }

  /** What follows a record's owner name, up to its data. */
  record(section: Section, type: number, ttl: number, dataBytes: number): void {
    const view = this.#view;
    const at = this.#at;
    view.setUint16(section, view.getUint16(section) + 1);
    view.setUint32(at, type << 16 | 1);
    view.setUint32(at + 4, ttl);
    view.setUint16(at + 8, dataBytes);
    this.#at = at + RECORD_BYTES;
  }

  /** What follows the owner name of an A or AAAA record. */
  address(section: Section, ip: PackedIp, ttl: number, isIpv4: boolean = isPackedIpv4(ip)): void {
    this.record(section, isIpv4 ? TYPE.A : TYPE.AAAA, ttl, isIpv4 ? 4 : 16);
    for (let i = isIpv4 ? 6 : 0; i < 8; i += 2) {
      this.long(ip.charCodeAt(i) << 16 | ip.charCodeAt(i + 1));
    }
  }

  /** Ends the reply, and gives a view that is good until the next `begin`. */
  finish(rcode: number = RCODE.NOERROR, flags: number = 0): Uint8Array {
    // The OPT record goes last, because HAProxy stops reading the reply there.
    if (this.#query?.ednsBytes) {
      this.#bytes[this.#at++] = 0;
      this.record(SECTION.ADDITIONAL, TYPE.OPT, rcode >> 4 << 24, 0);
      this.#view.setUint16(this.#at - 8, OUR_EDNS_BYTES);
    }
    // Z, AD and CD stay clear, or nginx rejects the reply.
    this.#view.setUint16(
      2,
      RESPONSE | this.#view.getUint16(2) & OPCODE_AND_RD | flags | rcode & 15,
    );
    return this.#bytes.subarray(0, this.#at);
  }
}
