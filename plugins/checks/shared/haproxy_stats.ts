import type { CheckContext } from "../../../lib/litmus/check.ts";
import { writeAll } from "../../../lib/os/files/streams.ts";
import { withConnection } from "../../../lib/os/sockets/connect.ts";

const MOST_CHARS = 64 << 20;

/** A row of `show stat`. */
export interface StatRow {
  readonly status: string;
  readonly weight: number;
}

/** A backend's own row, and those of its servers. Throws if HAProxy has no such backend. */
export async function readBackend(
  path: string,
  backend: string,
  context: CheckContext,
): Promise<{ total: StatRow; servers: StatRow[] }> {
  const csv = await withConnection({ path }, context, async (conn): Promise<string> => {
    await writeAll(conn, new TextEncoder().encode("show stat\n"));
    let text = "";
    for await (const piece of conn.readable.pipeThrough(new TextDecoderStream())) {
      if ((text += piece).length > MOST_CHARS) throw new Error("the statistics are over 64 MiB");
    }
    return text;
  });
  const [header, ...lines] = csv.split("\n");
  const [status, weight] = ["status", "weight"]
    .map((column): number => header.split(",").indexOf(column));
  if (status < 0 || weight < 0) throw new Error("the socket did not answer `show stat` as HAProxy");

  // No field before status and weight can hold a comma, so a plain split is safe. HAProxy's
  // listeners have rows too, but no weight.
  const rows = lines.filter((line): boolean => line.startsWith(`${backend},`))
    .map((line): string[] => line.split(","))
    .filter((fields): boolean => /^\d+$/.test(fields[weight]));
  const last = rows.pop();
  if (last?.[1] !== "BACKEND") throw new Error(`HAProxy has no backend named ${backend}`);
  const rowOf = (row: string[]): StatRow => ({ status: row[status], weight: Number(row[weight]) });
  return { total: rowOf(last), servers: rows.map(rowOf) };
}
