// The rules for text in datagrams and receipts.

const NAME = /^[\w.-]+$/;
const CONTROLS = /\p{Cc}/u;
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Whether text may be a host's name, or either half of a label: letters, digits and `._-`. */
export function isName(text: string): boolean {
  return NAME.test(text);
}

/** Reads UTF-8 that has no control characters. */
export function readText(bytes: Uint8Array): string | undefined {
  try {
    const text = decoder.decode(bytes);
    return CONTROLS.test(text) ? undefined : text;
  } catch {
    return undefined;
  }
}

/** Writes as many whole characters as fit, with spaces for control characters. Gives the length. */
export function writeText(text: string, into: Uint8Array): number {
  return text === "" ? 0 : encoder.encodeInto(text.replace(/\p{Cc}+/gu, " "), into).written;
}
