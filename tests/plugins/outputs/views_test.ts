import assert from "node:assert/strict";
import { fakeHost } from "../../support/host.ts";

Deno.test("a released view hears no more, and asking again gives a current one", () => {
  const { context, hear } = fakeHost();
  const open = () => context.group(1000n, { match: { zone: "a" } });
  const [view, heard] = [open(), []];
  context.subscribe(({ group }) => heard.push(group));
  context.release(view);
  hear("127.0.0.1", { fields: { labels: { zone: "a" } } });
  assert.deepEqual([heard.includes(view), open().count("up")], [false, 1]);
});
