import type { Flag } from "../cli/command.ts";

/** Names the config. `litmus` itself has no `-c` for it: there, `-c` names the unicorn config. */
export const CONFIG_FLAG: Flag = {
  name: "config",
  short: "c",
  value: "FILE",
  env: "LITMUS_CONFIG",
  help: "the config, if not /etc/litmus.conf or /etc/litmus.conf.yaml",
};
