// Reading DNS queries (RFC 1035, RFC 6891).

export const HEADER_BYTES = 12;

export const TYPE = { A: 1, NS: 2, SOA: 6, AAAA: 28, SRV: 33, OPT: 41, ANY: 255 } as const;

export const RCODE = {
  NOERROR: 0,
  FORMERR: 1,
  SERVFAIL: 2,
  NXDOMAIN: 3,
  NOTIMP: 4,
  REFUSED: 5,
  BADVERS: 16,
} as const;

/** A well-formed query. */
export interface Query {
  /** Lower case, with no final dot. Unusual bytes are escaped, so distinct names stay distinct. */
  readonly name: string;
  readonly type: number;
  readonly isInternetClass: boolean;
  /** The offset just past the question. */
  readonly end: number;
  /** The largest UDP reply that its OPT record accepts, or 0 if it has none. */
  readonly ednsBytes: number;
  readonly ednsVersion: number;
  /** Whether it looks like a query from HAProxy, which drops truncated answers with no retry. */
  readonly isLikeHaproxy: boolean;
}

const LONGEST_NAME_BYTES = 255;
const CHARS = Array.from({ length: 256 }, (_, byte): string => {
  const char = String.fromCharCode(byte);
  return /[!-~]/.test(char) && !/[.\\]/.test(char)
    ? char.toLowerCase()
    : `\\${String(byte).padStart(3, "0")}`;
});

/** Returns the query, or the RCODE to refuse it with, or undefined if it must get no reply. */
export function parseQuery(message: Uint8Array): Query | number | undefined {
  // Answering a response could start an endless exchange.
  if (message.length < HEADER_BYTES || message[2] & 0x80) return undefined;
  if (message[2] & 0x78) return RCODE.NOTIMP;
  if (wordAt(message, 4) !== 1) return RCODE.FORMERR;

  let name = "";
  let at = HEADER_BYTES;
  for (let length = message[at++]; length !== 0; length = message[at++]) {
    // Also false past the message's end, and for a compression pointer: no name precedes this one.
    const fits = length <= 63 && at + length <= message.length;
    if (!fits || at + length - HEADER_BYTES >= LONGEST_NAME_BYTES) return RCODE.FORMERR;
    if (name !== "") name += ".";
    while (length-- > 0) name += CHARS[message[at++]];
  }
  const end = at + 4;

  let ednsBytes = 0;
  let ednsVersion = 0;
  let isLikeHaproxy = false;
  let next = end;
  let records = wordAt(message, 6) + wordAt(message, 8) + wordAt(message, 10);
  for (; records > 0 && next < message.length; records--) {
    const fixed = skipName(message, next);
    if (wordAt(message, fixed) === TYPE.OPT) {
      if (ednsBytes !== 0 || fixed !== next + 1) return RCODE.FORMERR;
      ednsBytes = Math.max(512, wordAt(message, fixed + 2));
      ednsVersion = message[fixed + 5];
      // HAProxy sets no EDNS flag or option. Its size is 512 by default, or raised past the 4096
      // that resolvers offer.
      isLikeHaproxy = (ednsBytes === 512 || ednsBytes > 4096) &&
        wordAt(message, fixed + 6) === 0 && wordAt(message, fixed + 8) === 0;
    }
    next = fixed + 10 + wordAt(message, fixed + 8);
  }
  if (records > 0 || next > message.length) return RCODE.FORMERR;

  const queryClass = wordAt(message, at + 2);
  const isInternetClass = queryClass === 1 || queryClass === 255;
  return {
    name,
    type: wordAt(message, at),
    isInternetClass,
    end,
    ednsBytes,
    ednsVersion,
    isLikeHaproxy,
  };
}

function wordAt(message: Uint8Array, at: number): number {
  return message[at] << 8 | message[at + 1];
}

// Pointers are stepped over, never followed.
function skipName(message: Uint8Array, at: number): number {
  while (at < message.length && message[at] !== 0) {
    if (message[at] >= 0xc0) return at + 2;
    at += 1 + message[at];
  }
  return at + 1;
}
