import { parseUint64 } from "../config/scalars.ts";
import { UserError } from "../errors.ts";
import { sha256 } from "./sha256.ts";

// At most 63 characters, so that a 64-digit key typed here by mistake is never shown as a name.
const NAME = /^[a-z][a-z0-9-]{0,62}$/;

/** A group as a user wrote it. */
export interface GroupId {
  readonly id: bigint;
  /** Absent if it was written as a number. */
  readonly name?: string;
}

/** Reads a group's number, or a name, whose id is the first 8 bytes of its SHA-256. */
export function parseGroupId(text: string): GroupId {
  const name = text.trim();
  if (NAME.test(name)) {
    return {
      id: new DataView(sha256(new TextEncoder().encode(name)).buffer).getBigUint64(0),
      name,
    };
  }
  try {
    return { id: parseUint64(text) };
  } catch (error) {
    throw new UserError(
      `${(error as Error).message}, or a name: a-z, then up to 62 of a-z, 0-9 and -`,
    );
  }
}

/** A group's display name: its name, or else its number. */
export function titleOf({ id, name }: GroupId): string {
  return name ?? String(id);
}
