// From a template's file to a script. Nothing in the template runs here.
import { Eta } from "@bgub/eta";
import { UserError } from "../../../lib/errors.ts";
import { readText } from "../../../lib/os/files/read_text.ts";
import { failureOf, SCRIPT_NAME, type Template } from "./script.ts";

const LIMIT_BYTES = 1 << 20;

/** Reads and compiles a template. Throws a {@link UserError} that names the file. */
export async function compileTemplate(file: string): Promise<Template> {
  const text = await readText(file, LIMIT_BYTES);
  // As a failed copy leaves it. It would empty the proxy's list.
  if (text.trim() === "") throw new UserError(`${file} is empty`);
  const { Script } = await import("node:vm");
  let code = "";
  try {
    // Debugging notes each tag's line in a statement, which would part an `if` from its `else`.
    const body = new Eta({ autoEscape: false, debug: true }).compileToString(text)
      .replace(/^__eta\.line=(\d+)$/gm, "//@$1");
    code = `(function (it, options) {${body}})`;
    new Script(code, { filename: SCRIPT_NAME });
  } catch (error) {
    const message = (error as Error).message.replace(/:\n[^]*/, "");
    throw new UserError(failureOf({ file, text, code }, message, code && await placeOfError(code)));
  }
  return { file, text, code };
}

// Only for code that does not parse: a script's error gives no place, but a module's does.
function placeOfError(code: string): Promise<string | undefined> {
  return import(`data:text/javascript,${encodeURIComponent(`export default () => ${code}`)}`).then(
    (): undefined => undefined,
    (error): string => String(error.message).replace(/^[^]*data:.*(?=:\d+:\d+)/, SCRIPT_NAME),
  );
}
