const LONGEST_LINE_CHARS = 8192;

/** Cuts a program's output into lines. A very long one is handed over in parts. */
export class LineSplitter {
  readonly #decoder = new TextDecoder();
  readonly #onLine: (line: string) => void;
  #partial = "";

  constructor(onLine: (line: string) => void) {
    this.#onLine = onLine;
  }

  push(chunk: Uint8Array): void {
    const lines = (this.#partial + this.#decoder.decode(chunk, { stream: true })).split(/\r?\n/);
    this.#partial = lines.pop()!;
    for (const line of lines) this.#onLine(line);
    if (this.#partial.length > LONGEST_LINE_CHARS) this.end();
  }

  /** Hands over a last line that has no ending. */
  end(): void {
    if (this.#partial !== "") this.#onLine(this.#partial);
    this.#partial = "";
  }
}
