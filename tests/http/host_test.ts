import assert from "node:assert/strict";
import { isKnownHost } from "../../lib/http/host.ts";

Deno.test("a Host is known if it is a listed name, or one that DNS cannot rebind", () => {
  const known = [
    ...[undefined, "", "localhost", "LOCALHOST.:80", "127.0.0.1:9292", "[::1]", "[fe80::1%25a]:1"],
    ...["lb.example", "LB.Example.:8080"],
  ];
  const foreign = [
    ...["evil.test", "lb.example.evil.test", "a.lb.example", "127.0.0.1.evil.test", "[lb.example]"],
    ...["localhost.evil.test:80", "lb.example:80, evil.test", "lb.example:evil"],
  ];
  const passed = [...known, ...foreign].filter((host) => isKnownHost(host, ["lb.Example"]));
  assert.deepEqual(passed, known);
});
