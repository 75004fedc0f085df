import { maskKeys, UserError } from "../errors.ts";
import { readText } from "../os/files/read_text.ts";
import { Key, MasterKey } from "../protocol/key.ts";

/** Every key is tried on every forged datagram, so their number is bounded. */
export const MOST_KEYS = 16;
const LIMIT_BYTES = 64 << 10;

/** Reads one key per line, at least one. Blank lines and `#` comments are skipped. */
export function readKeyFile(path: string): Promise<Key[]> {
  return readKeys(path, Key);
}

/** As {@link readKeyFile}, for master keys. */
export function readMasterKeyFile(path: string): Promise<MasterKey[]> {
  return readKeys(path, MasterKey);
}

async function readKeys<T>(path: string, Kind: new (hex: string) => T): Promise<T[]> {
  const keys: T[] = [];
  for (const [index, line] of (await readText(path, LIMIT_BYTES)).split("\n").entries()) {
    const hex = line.split("#", 1)[0].trim();
    try {
      if (hex !== "") keys.push(new Kind(hex));
    } catch (error) {
      throw new UserError(`${maskKeys(path)}, line ${index + 1}: ${(error as Error).message}`);
    }
  }
  if (keys.length === 0) throw new UserError(`${maskKeys(path)} holds no key`);
  return keys;
}
