// litmus's data_directory on a mount that stops answering.
import "./support/isolated.ts";
import assert from "node:assert/strict";
import { exchange } from "../support/http.ts";
import { constantService, litmusHost } from "../support/litmus.ts";
import { freePort } from "../support/scratch.ts";
import { eventually } from "../support/wait.ts";
import { hungMount } from "./support/hung_mount.ts";

Deno.test("while data_directory hangs, replies go on with the forces that were last seen", async () => {
  await using host = litmusHost(constantService("web", 80) + constantService("db", 80));
  const agentPort = freePort();
  host.folder.write("data/db_down", "deploy");
  const litmus = await host.litmus("--agent-port", agentPort);
  const healths = async () => [await host.health("web"), await host.health("db")];
  assert.deepEqual(await healths(), [80, 0]);
  {
    await using _mount = await hungMount(host.folder.path("data"));
    // More than the runtime has threads.
    for (let i = 0; i < 40; i++) assert.deepEqual(await healths(), [80, 0]);
    await litmus.logged("data does not answer");
    assert.equal(await exchange(agentPort, "db\n"), "drain\t0%\r\n");
    for (let i = 0; i < 40; i++) {
      const { status, text } = await host.ask("DELETE /db/down");
      assert.match(`${status} ${text}`, /^500 cannot change .*is its mount hung/);
    }
    litmus.signal("SIGHUP");
    await litmus.logged("reloaded");
    assert.deepEqual(await healths(), [80, 0]);
  }
  await litmus.logged("data answers again");
  await eventually(async () => (await host.ask("DELETE /db/down")).status === 200);
  assert.deepEqual(await healths(), [80, 80]);
});

Deno.test("litmus starts, answers and stops on a data_directory that hangs", async () => {
  await using host = litmusHost(constantService("web", 80));
  Deno.mkdirSync(host.folder.path("data"));
  await using _mount = await hungMount(host.folder.path("data"));
  const litmus = await host.litmus();
  assert.equal(await host.health("web"), 80);
  assert.equal((await litmus.stop()).code, 0);
});
