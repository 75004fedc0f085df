// A host's text must not steer a terminal, forge a line, or turn its neighbours around.

const STEERING = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;
// More than a datagram can carry in one field.
const LONGEST_TEXT = 512;

function escaped(text: string): string {
  // Most text is plain ASCII, which is much quicker to look through.
  if (!/[^ -~]/.test(text)) return text;
  return text.replace(
    STEERING,
    (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Text for people, with such characters written as escapes, and cut short if it is very long. */
export function inertText(text: string): string {
  return escaped(text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);
}

/** JSON that can be printed. It reads back as the same value. */
export function inertJson(value: unknown): string {
  return escaped(JSON.stringify(value));
}
