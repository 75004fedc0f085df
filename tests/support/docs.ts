import { readdirSync } from "node:fs";
import { ROOT } from "./process.ts";

/** Every page of the manual, from the repository's root. */
export const MANUAL = readdirSync(`${ROOT}/docs`, { recursive: true })
  .filter((file) => file.endsWith(".md")).map((file) => `docs/${file}`);

/** The page with this name, in whichever folder it is. */
export const pageNamed = (name) => MANUAL.find((page) => page.endsWith(`/${name}.md`));

/** The fenced blocks of one language in a Markdown file of the repository. */
export function codeBlocks(file, language) {
  const text = Deno.readTextFileSync(`${ROOT}/${file}`);
  return [...text.matchAll(/^```(\w*)\n([^]*?)^```$/gm)]
    .filter((match) => match[1] === language).map((match) => match[2]);
}
