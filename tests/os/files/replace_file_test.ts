import assert from "node:assert/strict";
import { foldersBehind, removeLeftovers, replaceFile } from "../../../lib/os/files/replace_file.ts";
import { testNeeding } from "../../support/needs.ts";
import { output, ROOT } from "../../support/process.ts";
import { scratchFolder } from "../../support/scratch.ts";

const replace = (path, text) => replaceFile(path, new TextEncoder().encode(text));
const names = (folder) => [...Deno.readDirSync(folder.root)].map(({ name }) => name).sort();

Deno.test("a file is replaced whole, under a reader that has the old one open", async () => {
  using folder = scratchFolder();
  const path = folder.write("file", "old and long", 0o640);
  const reader = await Deno.open(path);
  assert.equal(await replace(path, "new"), "renamed");
  assert.equal(await new Response(reader.readable).text(), "old and long");
  assert.deepEqual([folder.read("file"), Deno.statSync(path).mode & 0o777], ["new", 0o640]);
  assert.deepEqual(names(folder), ["file"]);
});

Deno.test("contents that fail half way leave the old file, and nothing else", async () => {
  using folder = scratchFolder();
  const path = folder.write("file", "old");
  async function* chunks() {
    yield new TextEncoder().encode("half");
    throw new Error("no more");
  }
  await assert.rejects(replaceFile(path, chunks), /no more/);
  assert.deepEqual([folder.read("file"), names(folder)], ["old", ["file"]]);
});

testNeeding(["root"], "the owner is kept", async () => {
  using folder = scratchFolder();
  const path = folder.write("file", "old");
  Deno.chownSync(path, 1234, 5678);
  await replace(path, "new");
  const { uid, gid } = Deno.statSync(path);
  assert.deepEqual([uid, gid], [1234, 5678]);
});

Deno.test("writes that overlap all succeed, and one of them stays", async () => {
  using folder = scratchFolder();
  const texts = Array.from({ length: 10 }, (_, i) => String(i).repeat(100 + i));
  await Promise.all(texts.map((text) => replace(folder.path("file"), text)));
  assert(texts.includes(folder.read("file")));
  assert.deepEqual(names(folder), ["file"]);
});

Deno.test("a link is followed to a file still to be made, and a loop is refused", async () => {
  using folder = scratchFolder();
  Deno.mkdirSync(folder.path("sub"));
  Deno.symlinkSync("sub/file", folder.path("link"));
  Deno.symlinkSync("loop", folder.path("loop"));
  await replace(folder.path("link"), "new");
  assert.equal(folder.read("sub/file"), "new");
  assert.deepEqual(await foldersBehind(folder.path("link")), [
    folder.path(""),
    folder.path("sub/"),
  ]);
  await assert.rejects(replace(folder.path("loop"), ""), /too many levels of symbolic links/);
});

testNeeding(["root", "unshare"], "a bind mount is written in place, at any length", async () => {
  using folder = scratchFolder();
  folder.write("real", "middling");
  folder.write("mounted", "");
  const script = `import { replaceFile } from "${ROOT}/lib/os/files/replace_file.ts";
    const bytes = (text) => new TextEncoder().encode(text);
    async function* chunks() { yield bytes("in "); yield bytes("chunks"); }
    for (const contents of [bytes("rather longer"), bytes("short"), chunks]) {
      const how = await replaceFile("mounted", contents);
      console.log(how, JSON.stringify(Deno.readTextFileSync("real")));
    }`;
  const mount = [
    "unshare",
    "--mount",
    "sh",
    "-ec",
    'mount --bind real mounted; exec "$0" eval "$1"',
  ];
  assert.equal(
    await output([...mount, Deno.execPath(), script], { cwd: folder.root }),
    'in place "rather longer"\nin place "short"\nin place "in chunks"\n',
  );
  assert.deepEqual(names(folder), ["mounted", "real"]);
});

Deno.test("only this file's own leftovers are removed", async () => {
  using folder = scratchFolder();
  const others = [".file.bak.1-0.tmp", ".file.swp", ".other.1-0.tmp", "file"];
  for (const name of [".file.1-0.tmp", ".file.77-12.tmp", ...others]) folder.write(name, "");
  await removeLeftovers(folder.path("file"));
  assert.deepEqual(names(folder), others);
});
