/** Anything that takes bytes, perhaps only some at a time. */
export interface ByteWriter {
  write(bytes: Uint8Array): Promise<number>;
}

/** Writes every byte, however many calls that takes. */
export async function writeAll(writer: ByteWriter, bytes: Uint8Array): Promise<void> {
  let written = 0;
  while (written < bytes.length) {
    written += await writer.write(written === 0 ? bytes : bytes.subarray(written));
  }
}

/** Closes something that another path, such as a time limit, may have closed already. */
export function closeQuietly(resource: { close(): void }): void {
  try {
    resource.close();
  } catch {
    // It was already closed.
  }
}

/** Prints a command's result. A closed pipe, as when piped to `head`, is not an error. */
export async function print(text: string): Promise<void> {
  try {
    await writeAll(Deno.stdout, new TextEncoder().encode(text));
  } catch (error) {
    if (!(error instanceof Deno.errors.BrokenPipe)) throw error;
  }
}
