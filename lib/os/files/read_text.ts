import { concat } from "../../bytes.ts";
import { causeOf, maskKeys, UserError } from "../../errors.ts";
import { unlessHung } from "./hung_file.ts";

const CHUNK_BYTES = 64 << 10;

/** Whether bytes that are not valid text are an error, or become U+FFFD. */
export type Strictness = "strict" | "lossy";

/** Reads a text file however an editor saved it, with LF line ends. Throws a {@link UserError}. */
export async function readText(
  path: string,
  limitBytes: number,
  strictness?: Strictness,
): Promise<string> {
  try {
    const bytes = await unlessHung(path, (): Promise<Uint8Array> => readBytes(path, limitBytes));
    return decodeText(bytes, strictness);
  } catch (cause) {
    throw new UserError(`cannot read ${maskKeys(path)}: ${causeOf(cause)}`, { cause });
  }
}

// Counts bytes as it reads, because stat reports no size for pipes and devices.
async function readBytes(path: string, limitBytes: number): Promise<Uint8Array> {
  using file = await Deno.open(path);
  const chunks: Uint8Array[] = [];
  const buffer = new Uint8Array(Math.min(CHUNK_BYTES, limitBytes + 1));
  for (let total = 0; total <= limitBytes;) {
    const count = await file.read(buffer);
    if (count === null) return concat(chunks);
    chunks.push(buffer.slice(0, count));
    total += count;
  }
  throw new Error(`it is larger than the limit of ${formatSize(limitBytes)}`);
}

function formatSize(bytes: number): string {
  return bytes >= 1 << 20 ? `${bytes / (1 << 20)} MiB` : `${bytes / 1024} KiB`;
}

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes line ends LF. */
export function decodeText(bytes: Uint8Array, strictness: Strictness = "strict"): string {
  const encoding = encodingOf(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: strictness === "strict" }).decode(bytes);
  } catch {
    const line = new TextDecoder(encoding).decode(bytes).split("\ufffd", 1)[0].split("\n").length;
    throw new Error(`line ${line} is not valid ${encoding.toUpperCase()}: save the file as UTF-8`);
  }
  return text.replace(/\r\n?/g, "\n");
}

// With no byte-order mark, UTF-16 is detected by the zero byte of an ASCII first character.
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return "utf-16be";
  return "utf-8";
}
