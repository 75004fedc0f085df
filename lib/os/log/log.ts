import { oneLine } from "../../errors.ts";
import { type ByteWriter, writeAll } from "../files/streams.ts";
import { type Clock, endsWithin, systemClock } from "../time/clock.ts";

/** Writes one line per message. It never throws and never waits. */
export interface Logger {
  /** Something expected happened. */
  info(message: string): void;
  /** Something needs a look, but the work goes on. */
  warn(message: string): void;
  /** Some work was not done. */
  error(message: string): void;
}

// Room for every line of 100,000 members joining at once, if the reader is slow.
const MOST_QUEUED_CHARS = 8 << 20;
const FLUSH_LIMIT_MS = 1000;

/** Queues lines, so that a blocked or closed reader loses log lines but never stalls service. */
export class LineQueue {
  readonly #writer: ByteWriter;
  #lines: string[] = [];
  #chars = 0;
  #dropped = 0;
  #draining: Promise<void> | undefined;

  constructor(writer: ByteWriter) {
    this.#writer = writer;
  }

  push(line: string): void {
    if (this.#chars + line.length > MOST_QUEUED_CHARS) this.#dropped++;
    else {
      this.#lines.push(line);
      this.#chars += line.length;
    }
    this.#draining ??= this.#drain();
  }

  /** Gives queued lines a moment to get out before the process ends. */
  async flush(): Promise<void> {
    if (this.#draining) await endsWithin(systemClock, FLUSH_LIMIT_MS, this.#draining);
  }

  async #drain(): Promise<void> {
    do {
      if (this.#dropped > 0) this.#lines.push(`${this.#dropped} log lines were dropped`);
      const bytes = new TextEncoder().encode(`${this.#lines.join("\n")}\n`);
      this.#lines = [];
      this.#chars = this.#dropped = 0;
      // There is nowhere left to report that the log itself failed.
      await writeAll(this.#writer, bytes).catch((): void => {});
    } while (this.#lines.length > 0 || this.#dropped > 0);
    this.#draining = undefined;
  }
}

/** Every line that the process writes to standard error goes through here, in order. */
export const standardError: LineQueue = new LineQueue(Deno.stderr);

/** A logger whose lines are `PREFIX` `TIME` `[warning: |error: ]` `MESSAGE`. */
export function createLogger(prefix: string, queue: LineQueue = standardError): Logger {
  const writer = (level: string) => (message: string): void =>
    queue.push(oneLine(`${prefix}${new Date().toISOString()} ${level}${message}`));
  return { info: writer(""), warn: writer("warning: "), error: writer("error: ") };
}

/** A logger that puts a name before each message. */
export function named(log: Logger, name: string): Logger {
  return {
    info: (message: string): void => log.info(`${name}: ${message}`),
    warn: (message: string): void => log.warn(`${name}: ${message}`),
    error: (message: string): void => log.error(`${name}: ${message}`),
  };
}

/** Warns about a topic; `message` is only called when a line is due. Topics must be few. */
export type ThrottledWarning = (topic: string, message: () => string) => void;

/** Lets one warning per topic through in each period, and counts the rest into the next. */
export function throttle(log: Logger, clock: Clock, periodMs: number = 10_000): ThrottledWarning {
  const topics = new Map<string, { quietUntilMs: number; held: number }>();
  return (topic: string, message: () => string): void => {
    const nowMs = clock.monotonicMs();
    const last = topics.get(topic);
    if (last && nowMs < last.quietUntilMs) {
      last.held++;
      return;
    }
    topics.set(topic, { quietUntilMs: nowMs + periodMs, held: 0 });
    log.warn(message() + (last?.held ? ` (and ${last.held} more since the last such line)` : ""));
  };
}
