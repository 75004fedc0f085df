// What receipts and the status page say about a member's server. No I/O.
import { isServing, type Server } from "../../../lib/haproxy/servers.ts";
import type { ServerState } from "../../../lib/protocol/receipt.ts";
import type { Applied } from "../../../lib/rgap/built_in.ts";

/** One server, as it was read after our last change to it. */
export interface Standing {
  readonly server?: Server;
  /** Sessions that it has, or may yet get, in workers from before a reload. */
  readonly oldSessions: number;
  /** Whether such a worker does not answer, so that it may have more. */
  readonly isOldStalled: boolean;
  /** Whether the server must be down to count as idle, since sticky clients ignore weight 0. */
  readonly mustBeShut: boolean;
}

function healthOf(server: Server | undefined): ServerState["health"] {
  if (!server) return "absent";
  if (server.inMaintenance) return "maint";
  if (server.health === "down") return "down";
  return server.inDrain || server.health === "stopping" ? "drain" : "up";
}

const NOT_SERVING = {
  absent: "not added yet",
  maint: "in maintenance",
  down: "check not passed",
  drain: "drained in HAProxy",
  up: "weight 0",
};

/** How far HAProxy has come with a server that should, or should not, get traffic. */
export function stageOf(standing: Standing, isWanted: boolean): Applied {
  const { server, oldSessions, isOldStalled, mustBeShut } = standing;
  const sessions = (server?.sessions ?? 0) + oldSessions;
  const state: ServerState = { health: healthOf(server), weight: server?.weight ?? 0, sessions };
  const pending = (detail: string): Applied => ({ stage: "pending", detail, server: state });
  if (isWanted) {
    if (server && isServing(server)) return { stage: "serving", server: state };
    return pending(NOT_SERVING[state.health]);
  }
  if (server && (server.weight > 0 || server.agent?.isEnabled)) return pending("not drained yet");
  if (isOldStalled) return pending("no answer from an old worker");
  if (sessions > 0) {
    const where = sessions === oldSessions ? " in an old worker" : "";
    return pending(`${sessions} session${sessions === 1 ? "" : "s"}${where}`);
  }
  // A check that was under way when it was disabled can still bring the server up.
  const mayRise = server?.check?.isEnabled || server?.check?.isUnderWay;
  if (server && mustBeShut && (server.health !== "down" || mayRise)) {
    return pending("open to sticky clients");
  }
  return { stage: "idle", server: state };
}
