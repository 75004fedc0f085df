import type { Processes } from "../support/processes.ts";
import { findTool } from "../support/tools.ts";

/** Starts HAProxy with an empty backend `web`, and gives the path of its admin socket. */
export function startHaproxy(processes: Processes): string {
  const socket = `${processes.folder}/admin.sock`;
  const config = `global\n  stats socket ${socket} level admin\n  maxconn 100\n` +
    `listen web\n  bind ${processes.folder}/web.sock\n`;
  processes.start([findTool("haproxy")!, "-db", "-f", processes.write("haproxy.cfg", config)]);
  return socket;
}
