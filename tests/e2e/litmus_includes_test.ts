// Included files that litmus cannot reach.
import assert from "node:assert/strict";
import { constantService, litmusHost } from "../support/litmus.ts";
import { testNeeding } from "../support/needs.ts";
import { bin } from "../support/process.ts";
import { eventually } from "../support/wait.ts";

// Still root, since the checkout can be in root's home, but bound by the modes of files.
const LITMUS = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", bin("litmus")];
const NEEDS = ["root", "setpriv"];

function hostIncluding(pattern) {
  const host = litmusHost(constantService("web", 60));
  const include = (pattern) =>
    host.folder.write(
      "litmus.conf",
      `port ${host.port}\ndata_directory "data"\ninclude_files "${pattern}"`,
    );
  include(pattern);
  return { ...host, include };
}

async function reload(litmus) {
  const outcomes = () => litmus.stderr.match(/(reloaded|the old config stays).*/g) ?? [];
  const count = outcomes().length;
  litmus.signal("SIGHUP");
  return await eventually(() => outcomes()[count] ?? false);
}

testNeeding(
  NEEDS,
  "a reload that cannot reach the included files keeps the old config",
  async () => {
    for (const pattern of ["litmus.d/*.conf", "litmus.d/services.conf", "**/services.conf"]) {
      await using host = hostIncluding(pattern);
      const litmus = await host.start(LITMUS);
      // With 400 the names can be listed, but not opened.
      for (const mode of [0o000, 0o400]) {
        Deno.chmodSync(host.folder.path("litmus.d"), mode);
        assert.match(await reload(litmus), /old config stays.*litmus\.d.*: permission denied/);
        assert.equal(await host.health("web"), 60);
      }
      Deno.chmodSync(host.folder.path("litmus.d"), 0o755);
      host.configure(constantService("web", 70));
      assert.match(await reload(litmus), /^reloaded/);
      assert.equal(await host.health("web"), 70);

      Deno.renameSync(host.folder.path("litmus.d"), host.folder.path("moved"));
      Deno.chmodSync(host.folder.path("moved"), 0);
      host.include("moved/*");
      assert.match(await reload(litmus), /old config stays.*moved: permission denied/);
    }
  },
);

testNeeding(
  NEEDS,
  "an unrelated unreadable folder stops neither a start nor a reload",
  async () => {
    await using host = hostIncluding("*/*.conf");
    Deno.mkdirSync(host.folder.path("private"), { mode: 0 });
    const litmus = await host.start(LITMUS);
    assert.match(litmus.stderr, /cannot read .*private: permission denied/);

    Deno.mkdirSync(host.folder.path("newer"), { mode: 0 });
    host.folder.write("litmus.d/api.conf", constantService("api", 5));
    assert.match(await reload(litmus), /^reloaded/);
    assert.equal(await host.health("api"), 5);

    Deno.removeSync(host.folder.path("litmus.d/api.conf"));
    assert.match(await reload(litmus), /^reloaded/);
    assert.equal((await host.ask("GET /api/status")).status, 404);
  },
);
