/** HAProxy's highest weight. */
export const MOST_WEIGHT = 256;

/** What an agent-check reply says, as HAProxy reads it: the last word of each kind wins. */
export interface AgentReply {
  health?: "up" | "down" | "fail" | "stopped";
  admin?: "ready" | "drain" | "maint";
  percent?: number;
  /** From `weight:N`, 0 to 256: replaces the configured weight. Never set with `percent`. */
  weight?: number;
  maxconn?: number;
}

/** Reads one line of an agent-check reply. Unknown words are skipped. */
export function parseAgentReply(line: string): AgentReply {
  const reply: AgentReply = {};
  for (const word of line.toLowerCase().split(/[ \t,]+/)) {
    if (word.startsWith("#")) break;
    if (word === "up" || word === "down" || word === "fail" || word === "stopped") {
      reply.health = word;
    } else if (word === "ready" || word === "drain" || word === "maint") reply.admin = word;
    else if (/^(weight:)?\d+%$/.test(word)) {
      reply.percent = numberIn(word);
      delete reply.weight;
    } else if (/^weight:\d+$/.test(word) && numberIn(word) <= MOST_WEIGHT) {
      reply.weight = numberIn(word);
      delete reply.percent;
    } else if (/^maxconn:\d+$/.test(word)) reply.maxconn = numberIn(word);
  }
  return reply;
}

function numberIn(word: string): number {
  return Math.min(parseInt(word.slice(word.indexOf(":") + 1)), Number.MAX_SAFE_INTEGER);
}

/** A word that sets a server's health or its administrative state. HAProxy takes any case. */
export type AgentState = NonNullable<AgentReply["health" | "admin"]>;

/** An agent-check reply to send. HAProxy keeps its last value for any field left out. */
export interface AgentAnswer {
  readonly states: readonly (AgentState | Uppercase<AgentState>)[];
  readonly percent?: number;
  readonly maxconn?: number;
  /** Shown by HAProxy beside `down`, `fail` or `stopped`. */
  readonly reason?: string;
}

/** Writes the whole line of a reply, its ending included. */
export function formatAgentReply(
  { states, percent, maxconn, reason }: AgentAnswer,
  separator: " " | "\t" = " ",
  ending: "\n" | "\r\n" = "\n",
): string {
  const words: string[] = [...states];
  if (percent !== undefined) words.push(`${percent}%`);
  if (maxconn !== undefined) words.push(`maxconn:${maxconn}`);
  if (reason !== undefined) words.push(`#${reason.replace(/[\r\n]+/g, " ")}`);
  return words.join(separator) + ending;
}
