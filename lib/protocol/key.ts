import { concat } from "../bytes.ts";
import { UserError } from "../errors.ts";
import { SIGNATURE_BYTES } from "./announcement.ts";
import { ShortHmac } from "./short_hmac.ts";

const KEY_BYTES = 32;
const LONGEST_SIGNED_BYTES = 128;
const PREFIX = new TextEncoder().encode("RGAP announce");
// Web Crypto copies its input at the call. Buffers of their own would lengthen every collection.
const scratch = concat([PREFIX, new Uint8Array(LONGEST_SIGNED_BYTES)]);

/** A group's pre-shared key. Its bytes are private, so no log or dump can show them. */
export class Key {
  readonly #bytes: Uint8Array<ArrayBuffer>;
  readonly #quick: ShortHmac;
  #imported: Promise<CryptoKey> | undefined;

  /** Reads 64 hex digits, in either case. */
  constructor(hex: string) {
    const digits = hex.trim();
    if (!/^[0-9a-f]{64}$/i.test(digits)) {
      const found = digits.length === 64 ? "another character" : `${digits.length} characters`;
      throw new UserError(`expected 64 hex digits, as from \`rgap genpsk\`; found ${found}`);
    }
    this.#bytes = Uint8Array.fromHex(digits);
    this.#quick = new ShortHmac(this.#bytes, PREFIX);
  }

  /** The datagram for a body: the body, then its signature by Web Crypto. */
  async sign(body: Uint8Array): Promise<Uint8Array> {
    const signed = concat([PREFIX, body]);
    const signature = await crypto.subtle.sign("HMAC", await this.#import(), signed);
    return concat([body, new Uint8Array(signature)]);
  }

  /** Web Crypto's verdict on a datagram's signature. */
  async verify(datagram: Uint8Array): Promise<boolean> {
    if (datagram.length < SIGNATURE_BYTES || datagram.length > LONGEST_SIGNED_BYTES) return false;
    const key = await this.#import();
    scratch.set(datagram, PREFIX.length);
    const end = PREFIX.length + datagram.length - SIGNATURE_BYTES;
    const signature = scratch.subarray(end, end + SIGNATURE_BYTES);
    return await crypto.subtle.verify("HMAC", key, signature, scratch.subarray(0, end));
  }

  /** The same verdict from our own code, at once. It may refuse or refresh, never admit. */
  screen(datagram: Uint8Array): boolean {
    return this.#quick.matches(datagram);
  }

  #import(): Promise<CryptoKey> {
    const algorithm = { name: "HMAC", hash: "SHA-256" };
    return this.#imported ??= crypto.subtle.importKey("raw", this.#bytes, algorithm, false, [
      "sign",
      "verify",
    ]);
  }
}

/** A new random key, as hex. */
export function generateKeyHex(): string {
  return crypto.getRandomValues(new Uint8Array(KEY_BYTES)).toHex();
}
