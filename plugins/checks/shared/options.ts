// Options that several checks take.
import { type Decoder, matching, scalar } from "../../../lib/config/decode.ts";
import { UserError } from "../../../lib/errors.ts";

/** A path, a name or a command. */
export const nonEmpty: Decoder<string> = matching(/\S/, "text that is not empty");

/** An `http://` or `https://` URL, as it was written. */
export const httpUrl: Decoder<string> = scalar((text: string): string => {
  if (/^https?:\/\/[^\s/][^\s?]*(\?.*\S|\?)?$/i.test(text) && URL.canParse(text)) return text;
  throw new UserError("expected an http:// or https:// URL, with any / or # in a password escaped");
});
