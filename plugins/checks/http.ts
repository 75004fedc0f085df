import { matching, optional } from "../../lib/config/decode.ts";
import { askHttp } from "../../lib/http/client.ts";
import { type Check, type CheckPlugin, defineCheck } from "../../lib/litmus/check.ts";
import { readText } from "../../lib/os/files/read_text.ts";
import { httpUrl, nonEmpty } from "./shared/options.ts";
import { pattern } from "./shared/pattern.ts";

const MOST_BODY_BYTES = 1 << 20;
const MOST_SEARCHED_BYTES = 8 << 20;
// The Ruby original sends this too. Some frameworks refuse a POST with no content type or length.
const EMPTY_FORM = { headers: { "Content-Type": "application/x-www-form-urlencoded" }, body: "" };
const OPTIONS = {
  uri: httpUrl,
  method: optional(matching(/^[a-z]+$/i, "a method such as GET or HEAD"), "GET"),
  content: optional(pattern),
  ca_file: optional(nonEmpty),
};

/** Passes while a URI answers 2xx, with a body that matches `content`. */
export const http: CheckPlugin = defineCheck({
  role: "dependency",
  type: "http",
  rubyClasses: ["Dependency::HTTP"],
  rubyArguments: ["uri"],
  timeoutSeconds: 2,
  options: OPTIONS,
  create: ({ uri, method, content, ca_file }): Check => ({
    label: `Dependency::HTTP(${uri})`,
    async run({ signal, clock }): Promise<void> {
      const url = new URL(uri);
      // Read each time, so that a renewed file needs no reload.
      const ca = ca_file && url.protocol === "https:" ? await readCertificates(ca_file) : undefined;
      const reply = await askHttp({
        url,
        path: pathAsWritten(uri),
        method,
        ...!/^(get|head)$/i.test(method) && EMPTY_FORM,
        ca,
        limitBytes: content ? MOST_SEARCHED_BYTES : MOST_BODY_BYTES,
        signal,
      });
      if (reply.status < 200 || reply.status > 299) throw new Error(`status ${reply.status}`);
      content?.require(reply.body, "the body", clock);
    },
  }),
});

// Parsing a URL resolves `.` and `..` in its path, and the result may name a different page.
function pathAsWritten(uri: string): string {
  return `/${/^\w+:\/\/[^/?#]*\/?([^#]*)/.exec(uri)![1]}`;
}

async function readCertificates(file: string): Promise<string> {
  const pem = await readText(file, 4 << 20, "lossy");
  // Given a file with no certificate, the runtime would fall back to its built-in authorities.
  if (!pem.includes("-----BEGIN CERTIFICATE-----")) {
    throw new Error(`${file} has no PEM certificate`);
  }
  return pem;
}
