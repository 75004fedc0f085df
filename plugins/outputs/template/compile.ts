// Compiles a template file to a script. Nothing in the template runs here.
import { Eta } from "@bgub/eta";
import { UserError } from "../../../lib/errors.ts";
import { readText } from "../../../lib/os/files/read_text.ts";
import { failureOf, SCRIPT_NAME, type Template } from "./script.ts";

const LIMIT_BYTES = 1 << 20;

/** Reads and compiles a template. Throws a {@link UserError} that names the file. */
export async function compileTemplate(file: string): Promise<Template> {
  const text = await readText(file, LIMIT_BYTES);
  // A failed copy can leave an empty template, which would empty the proxy's server list.
  if (text.trim() === "") throw new UserError(`${file} is empty`);
  const { Script } = await import("node:vm");
  let code = "";
  try {
    // Eta's debug mode records each tag's line in a statement, which would separate an `if` from
    // its `else`. Turn those statements into comments.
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

// Locates a syntax error by importing the code: a module's error has a position, and a script's has
// none. Call it only for code that does not parse.
function placeOfError(code: string): Promise<string | undefined> {
  return import(`data:text/javascript,${encodeURIComponent(`export default () => ${code}`)}`).then(
    (): undefined => undefined,
    (error): string => String(error.message).replace(/^[^]*data:.*(?=:\d+:\d+)/, SCRIPT_NAME),
  );
}
