import { type Decoder, integer, matching, optional, text } from "../../lib/config/decode.ts";
import { quote } from "../../lib/errors.ts";
import { type Check, type CheckPlugin, defineCheck } from "../../lib/litmus/check.ts";
import { writeAll } from "../../lib/os/files/streams.ts";
import { withConnection } from "../../lib/os/sockets/connect.ts";

const MOST_LINE_CHARS = 64 << 10;

// An empty string means an empty line to send or expect, where `optional` would treat it as absent.
const line: Decoder<string | undefined> = (value, path): string | undefined =>
  value === "" ? value : optional(text)(value, path);

/** Passes while a port accepts a connection and its first line is `expected_output`, if set. */
export const tcp: CheckPlugin = defineCheck({
  role: "dependency",
  type: "tcp",
  rubyClasses: ["Dependency::TCP"],
  rubyArguments: ["ip", "port"],
  options: {
    ip: matching(/^([\w.-]+|[\da-f.]*:[\da-f.]*:[\w:.%-]*)$/i, "an address or a host name"),
    port: integer(1, 65535),
    input_data: line,
    expected_output: line,
  },
  create: ({ ip, port, input_data, expected_output }): Check => ({
    label: `Dependency::TCP(tcp://${ip}:${port})`,
    run: (context): Promise<void> =>
      withConnection({ host: ip, port }, context, async (conn): Promise<void> => {
        if (expected_output === undefined) return;
        if (input_data !== undefined) {
          await writeAll(conn, new TextEncoder().encode(input_data.replace(/\n?$/, "\n")));
        }
        const answer = await readLine(conn);
        if (answer !== expected_output) throw new Error(`it answered ${quote(answer)}`);
      }),
  }),
});

async function readLine(conn: Deno.Conn): Promise<string> {
  let received = "";
  for await (const piece of conn.readable.pipeThrough(new TextDecoderStream())) {
    received += piece;
    if (piece.includes("\n") || received.length > MOST_LINE_CHARS) break;
  }
  if (received === "") throw new Error("it closed the connection without an answer");
  return received.split("\n", 1)[0].replace(/\r$/, "");
}
