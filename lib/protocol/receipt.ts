// A listener's answer to a datagram that asks for one. docs/internals/protocol.md has the layout.
import { LONGEST_DATAGRAM_BYTES, SIGNATURE_BYTES } from "./announcement.ts";
import type { MemberKey } from "./key.ts";
import { readText, writeText } from "./text.ts";

// Each value is sent as its index in its list, so new values can only be appended.
const VERDICTS = ["accepted", "clock", "superseded", "denied", "full"] as const;
const STAGES = ["pending", "serving", "idle"] as const;
const TURNS = ["none", "waiting", "granted", "give back"] as const;
const HEALTHS = [undefined, "up", "down", "drain", "maint", "absent"] as const;

/**
 * What became of the datagram. `clock`: it was outside `clock_skew`. `superseded`: a newer agent
 * announces this member. `denied` and `full`: the group's settings keep the member out.
 */
export type Verdict = typeof VERDICTS[number];

/**
 * How far outputs have come with a member. `serving`: it should get traffic, and does. `idle`: it
 * should get none, can get none, and has nothing in flight. `pending`: neither is true yet.
 */
export type Stage = typeof STAGES[number];

/** The answer to a claim. `give back`: an older request needs the grant that this host holds. */
export type TurnAnswer = typeof TURNS[number];

/** The state of a member's server in a load balancer. */
export interface ServerState {
  readonly health: NonNullable<typeof HEALTHS[number]>;
  readonly weight: number;
  /** Open or queued. */
  readonly sessions: number;
}

/** What a listener says. Unless the verdict is `accepted`, the stage is `pending`. */
export interface Receipt {
  /** The timestamp of the datagram that it answers. */
  readonly answersUs: number;
  /** Tells apart listeners that share an address. It stays the same across restarts. */
  readonly listenerId: number;
  readonly verdict: Verdict;
  /** The datagram's time less the listener's. */
  readonly aheadMs: number;
  readonly stage: Stage;
  readonly turn: TurnAnswer;
  readonly server?: ServerState;
  /** The listener's name. It and `detail` are cut to fit the length of the datagram. */
  readonly name: string;
  /** What is being waited for, in words, such as `3 sessions` or `web-4 is draining`. */
  readonly detail: string;
}

// No announcement has this version, so a receipt cannot be mistaken for one, or the reverse.
const VERSION = 0x8300;
const HEAD_BYTES = 29;
const INT32_MOST = 2 ** 31 - 1;

const scratch = new Uint8Array(LONGEST_DATAGRAM_BYTES);
const view = new DataView(scratch.buffer);

/**
 * Encodes and signs the receipt for a version 3 datagram, and is never longer than the datagram.
 * The next call overwrites the result.
 */
export function encodeReceipt(receipt: Receipt, datagram: Uint8Array, key: MemberKey): Uint8Array {
  const { server } = receipt;
  view.setUint16(0, VERSION);
  view.setBigInt64(2, BigInt(receipt.answersUs));
  view.setUint32(10, receipt.listenerId);
  view.setInt32(14, Math.max(-INT32_MOST, Math.min(INT32_MOST, receipt.aheadMs)));
  scratch[18] = VERDICTS.indexOf(receipt.verdict);
  scratch[19] = STAGES.indexOf(receipt.stage);
  scratch[20] = TURNS.indexOf(receipt.turn);
  scratch[21] = HEALTHS.indexOf(server?.health);
  view.setUint16(22, server?.weight ?? 0);
  view.setUint32(24, server?.sessions ?? 0);
  const room = scratch.subarray(HEAD_BYTES, datagram.length - SIGNATURE_BYTES);
  const nameBytes = scratch[28] = writeText(receipt.name, room.subarray(0, 255));
  const textBytes = nameBytes + writeText(receipt.detail, room.subarray(nameBytes));
  const bytes = scratch.subarray(0, HEAD_BYTES + textBytes + SIGNATURE_BYTES);
  key.signReceipt(bytes, datagram);
  return bytes;
}

/** Reads a receipt. Trust it only once `Key.verifyReceipt` accepts it for the datagram it names. */
export function decodeReceipt(bytes: Uint8Array): Receipt | undefined {
  const text = bytes.subarray(HEAD_BYTES, -SIGNATURE_BYTES);
  if (bytes.length < HEAD_BYTES + SIGNATURE_BYTES || bytes[28] > text.length) return undefined;
  const head = new DataView(bytes.buffer, bytes.byteOffset, HEAD_BYTES);
  const [verdict, stage, turn] = [VERDICTS[bytes[18]], STAGES[bytes[19]], TURNS[bytes[20]]];
  const health = HEALTHS[bytes[21]];
  const name = readText(text.subarray(0, bytes[28]));
  const detail = readText(text.subarray(bytes[28]));
  if (head.getUint16(0) !== VERSION || !verdict || !stage || !turn) return undefined;
  if (name === undefined || detail === undefined) return undefined;
  return {
    answersUs: Number(head.getBigInt64(2)),
    listenerId: head.getUint32(10),
    verdict,
    aheadMs: head.getInt32(14),
    stage,
    turn,
    server: health && { health, weight: head.getUint16(22), sessions: head.getUint32(24) },
    name,
    detail,
  };
}
