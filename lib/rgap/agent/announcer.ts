import { causeOf } from "../../errors.ts";
import { parseIp } from "../../net/ip.ts";
import { packIp } from "../../net/packed_ip.ts";
import { FaultLog } from "../../os/log/fault_log.ts";
import type { Logger } from "../../os/log/log.ts";
import type { Clock } from "../../os/time/clock.ts";
import { encodeBody, type State } from "../../protocol/announcement.ts";
import type { Fields, TurnClaim } from "../../protocol/fields.ts";
import type { Key } from "../../protocol/key.ts";
import { decodeReceipt } from "../../protocol/receipt.ts";
import type { Answer, Route } from "./known_listeners.ts";
import type { Timestamps } from "./timestamps.ts";

// A receipt that comes later than this is not believed.
const RECEIPT_LIFE_MS = 5000;
// Room for a listener's name and a line of detail.
const WATCHED_PADDING_BYTES = 160;

/** Who the agent says it is. */
export interface Identity {
  readonly wire: 1 | 2 | 3;
  readonly group: bigint;
  readonly port: number;
  /** How often it announces, or 0 for once. */
  readonly intervalMs: number;
  readonly key: Key;
  /** The fields that every version 3 datagram has. */
  readonly fields: Fields;
  /** The address as it is now, given the one in use. It throws if there is none. */
  address(current: string | undefined): string;
}

/** What is said of a service. */
export interface Word {
  readonly state: State;
  readonly weight: number;
  readonly reason: string;
  readonly turn?: TurnClaim;
  /** Somebody will read the receipts, so they need room for their text. */
  readonly isWatched?: boolean;
}

/** Takes what came back from a destination, and says whether it was genuine. */
export type OnReply = (bytes: Uint8Array, source: string) => Promise<boolean>;

/** Somewhere to send, which says whether it could. */
export interface Sink extends Route {
  onReply: OnReply | undefined;
  send(datagram: Uint8Array): Promise<boolean>;
}

/** A verified receipt, and where it came from. */
export interface Reply extends Answer {
  readonly route: string;
  readonly source: string;
  readonly claim?: TurnClaim;
  /** These very bytes have come before. */
  readonly isCopy: boolean;
}

/** What an {@link Announcer} works with, and whom it tells. */
export interface AnnouncerContext {
  readonly timestamps: Timestamps;
  readonly clock: Clock;
  readonly log: Logger;
  onAsked(route: string): void;
  onReply(reply: Reply): void;
}

interface Sent {
  readonly datagram: Uint8Array;
  readonly sink: Sink;
  readonly word: Word;
  readonly atMs: number;
  readonly receipts: Set<string>;
}

/** Turns a word into signed datagrams, and checks the receipts that come back. */
export class Announcer {
  readonly #identity: Identity;
  readonly #sinks: Sink[];
  readonly #context: AnnouncerContext;
  readonly #faults: FaultLog;
  // By timestamp, oldest first.
  readonly #sent = new Map<number, Sent>();
  #address: string | undefined;
  // Preferred, but never announced as left: by now it may be another host's, as in a cloned image.
  readonly #inherited: string | undefined;

  /** `inherited` is the address that an earlier agent announced. */
  constructor(
    identity: Identity,
    sinks: readonly Sink[],
    context: AnnouncerContext,
    inherited?: string,
  ) {
    this.#identity = identity;
    this.#sinks = [...sinks];
    this.#context = context;
    this.#faults = new FaultLog(context.log, context.clock);
    this.#inherited = inherited;
    for (const sink of sinks) {
      sink.onReply = (bytes, source): Promise<boolean> => this.#hear(sink, bytes, source);
    }
  }

  /** The address that was last announced, if the host still had it. */
  get address(): string | undefined {
    return this.#address;
  }

  /** Says whether each destination that is wanted was reached. Failures are logged, never thrown. */
  async announce(word: Word, isWanted?: (route: string) => boolean): Promise<boolean> {
    let address: string;
    try {
      address = this.#identity.address(this.#address ?? this.#inherited);
      this.#faults.recovered(`announcing ${address}`);
    } catch (error) {
      this.#faults.failed(`no address to announce: ${causeOf(error)}`);
      await this.#moveTo(undefined);
      return false;
    }
    // A listener that two destinations reach ignores the older datagram if it comes second.
    const sinks = this.#sinks.reverse().filter(({ title }): boolean => isWanted?.(title) ?? true);
    const asks = this.#identity.wire === 3 && this.#identity.intervalMs > 0;
    const sends = asks
      ? sinks.map((sink): Promise<boolean> => this.#ask(address, word, sink))
      : [this.#tell(address, word, sinks)];
    const [sent] = await Promise.all([Promise.all(sends), this.#moveTo(address)]);
    return sent.every(Boolean);
  }

  async #moveTo(address: string | undefined): Promise<void> {
    const old = this.#address;
    this.#address = address;
    if (old === undefined || old === address) return;
    const reason = `${old} is no longer this host's address`;
    this.#context.log.info(reason);
    await this.#tell(old, { state: "left", weight: 0, reason }, this.#sinks);
  }

  async #tell(address: string, word: Word, sinks: readonly Sink[]): Promise<boolean> {
    // Version 1 can only say up; anything else is said by silence.
    if (this.#identity.wire === 1 && word.state !== "up") return true;
    const datagram = await this.#sign(address, word, this.#nextUs());
    const sent = await Promise.all(sinks.map((sink) => sink.send(datagram)));
    return sent.every(Boolean);
  }

  async #ask(address: string, word: Word, sink: Sink): Promise<boolean> {
    const atMs = this.#context.clock.monotonicMs();
    for (const [oldUs, old] of this.#sent) {
      if (atMs - old.atMs <= RECEIPT_LIFE_MS) break;
      this.#sent.delete(oldUs);
    }
    this.#context.onAsked(sink.title);
    const timestampUs = this.#nextUs();
    const padding = word.isWatched ? WATCHED_PADDING_BYTES : 0;
    const datagram = await this.#sign(address, word, timestampUs, padding);
    this.#sent.set(timestampUs, { datagram, sink, word, atMs, receipts: new Set() });
    return await sink.send(datagram);
  }

  #nextUs(): number {
    return this.#context.timestamps.next(this.#identity.intervalMs);
  }

  #sign(
    address: string,
    { state, weight, reason, turn }: Word,
    timestampUs: number,
    receiptPadding?: number,
  ): Promise<Uint8Array> {
    const { wire: version, group, port, key } = this.#identity;
    const ip = packIp(parseIp(address)!);
    // Being up needs no reason, and is what nearly every datagram says.
    const why = state === "up" ? undefined : reason;
    const fields = { ...this.#identity.fields, reason: why, turn, receiptPadding };
    return key.sign(encodeBody({ version, group, timestampUs, ip, state, weight, port, fields }));
  }

  async #hear(sink: Sink, bytes: Uint8Array, source: string): Promise<boolean> {
    const receipt = decodeReceipt(bytes);
    const sent = receipt && this.#sent.get(receipt.answersUs);
    if (!receipt || sent?.sink !== sink || bytes.length > sent.datagram.length) return false;
    if (this.#context.clock.monotonicMs() - sent.atMs > RECEIPT_LIFE_MS) return false;
    if (!await this.#identity.key.verifyReceipt(bytes, sent.datagram)) return false;
    const text = bytes.toBase64();
    const isCopy = sent.receipts.has(text);
    sent.receipts.add(text);
    const { word: { state: said, turn: claim }, atMs: sentAtMs } = sent;
    this.#context.onReply({ receipt, said, sentAtMs, route: sink.title, source, claim, isCopy });
    return true;
  }
}
