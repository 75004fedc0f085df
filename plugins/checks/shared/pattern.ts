import { type Decoder, scalar } from "../../../lib/config/decode.ts";
import { compileRubyRegex } from "../../../lib/litmus/ruby/regex.ts";
import { timedMatch } from "../../../lib/litmus/ruby/timed_match.ts";
import type { Clock } from "../../../lib/os/time/clock.ts";

// After a match times out, the check fails for this long without running the regex again.
const REST_MS = 5000;

/** A regex from the config. */
export interface Pattern {
  /** As Ruby would show it: `/ok/i`, or `"ok"` where it was given as a string. */
  readonly shown: string;
  /** Throws unless the text matches. `what` names the text in the reason. */
  require(text: string, what: string, clock: Clock): void;
}

/** A regex in Ruby's syntax. */
export const pattern: Decoder<Pattern> = scalar((source: string): Pattern => {
  const regex = compileRubyRegex(source);
  const literal = /^\(\?(?=[mix-]{3,4}:)([mix]*)-?[mix]*:(.*)\)$/s.exec(source);
  const shown = literal
    ? `/${literal[2].replace(/\\.|\//gs, (piece): string => piece === "/" ? "\\/" : piece)}/${
      literal[1]
    }`
    : JSON.stringify(source);
  let restsUntilMs = -Infinity;
  return {
    shown,
    require(text: string, what: string, clock: Clock): void {
      let matches: boolean | undefined;
      if (clock.monotonicMs() >= restsUntilMs) {
        // Retry a timeout once: a busy machine can keep us off the CPU for the whole time limit.
        matches = timedMatch(regex, text) ?? timedMatch(regex, text);
        if (matches === undefined) restsUntilMs = clock.monotonicMs() + REST_MS;
      }
      if (matches === undefined) throw new Error(`${shown} is too slow on ${what}`);
      if (!matches) throw new Error(`${what} does not match ${shown}`);
    },
  };
});
