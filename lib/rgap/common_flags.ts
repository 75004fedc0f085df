// What several of rgap's commands share.
import type { Flag, Invocation } from "../cli/command.ts";
import { createLogger, type Logger } from "../os/log/log.ts";

export const LOG_PREFIX: Flag = {
  name: "log-prefix",
  value: "TEXT",
  env: "RGAP_LOG_PREFIX",
  default: "RGAP: ",
  help: "start of every log line",
};

/** The logger that the flags ask for. */
export function logOf(flags: Invocation): Logger {
  return createLogger(flags.text("log-prefix")!);
}
