// Copies programs of this machine, with only the libraries that they load, into an image's root.
import { existsSync } from "node:fs";
import { UserError } from "../../lib/errors.ts";
import { findTool, IMAGE_TOOLS } from "../support/tools.ts";
import { capture, put } from "./support.ts";

const CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt";

/** Adds what the runtime needs: its libraries, a user, and a way to resolve names. */
export async function addRuntimeNeeds(root: string): Promise<void> {
  await addLibrariesOf(Deno.execPath(), root);
  put(`${root}/etc/passwd`, "root:x:0:0::/:/\nnonroot:x:65532:65532::/nonexistent:/\n");
  put(`${root}/etc/group`, "root:x:0:\nnonroot:x:65532:\n");
  put(`${root}/etc/nsswitch.conf`, "hosts: files dns\n");
  for (const folder of ["dev", "proc", "tmp"]) Deno.mkdirSync(`${root}/${folder}`);
}

/** Adds what checks need: a shell with the usual tools, `ss`, certificates, and an init. */
export async function addCheckTools(root: string): Promise<void> {
  const copied = Object.keys(IMAGE_TOOLS).filter((name): boolean => !name.includes("certificates"));
  const missing = Object.keys(IMAGE_TOOLS).filter((name): boolean => !findTool(name));
  if (missing.length > 0) {
    const packages = missing.map((name): string => IMAGE_TOOLS[name]).join(" ");
    throw new UserError(`the litmus image needs these Debian packages installed: ${packages}`);
  }
  for (const name of copied) {
    await copy(findTool(name)!, root, `/bin/${name}`);
    await addLibrariesOf(findTool(name)!, root);
  }
  for (const name of (await capture([findTool("busybox")!, "--list"])).trim().split("\n")) {
    if (!copied.includes(name)) Deno.symlinkSync("busybox", `${root}/bin/${name}`);
  }
  // For scripts that start with `#!/usr/bin/env`.
  Deno.symlinkSync("/bin/busybox", `${root}/usr/bin/env`);
  put(root + CERTIFICATES, Deno.readFileSync(CERTIFICATES));
  addNoticeOf("ca-certificates", root);
}

async function addLibrariesOf(program: string, root: string): Promise<void> {
  const listing = await capture(["ldd", program]).catch((error): string => {
    if (String(error).includes("not a dynamic executable")) return "";
    throw error;
  });
  for (const [path] of listing.matchAll(/\/\S+(?= \(0x)/g)) {
    await copy(path, root);
  }
}

// Copies a file into the image, with the licence notice of its Debian package if it has one.
async function copy(path: string, root: string, to: string = path): Promise<void> {
  put(root + to, Deno.readFileSync(path), 0o755);
  // dpkg knows a file by one of its names, with or without /usr.
  const pattern = `*${Deno.realPathSync(path).replace(/^\/usr/, "")}`;
  const owners = await capture(["dpkg-query", "--search", pattern]).catch((): string => "");
  for (const [name] of owners.matchAll(/^[\w.+-]+(?=:)/gm)) addNoticeOf(name, root);
}

function addNoticeOf(debianPackage: string, root: string): void {
  const notice = `/usr/share/doc/${debianPackage}/copyright`;
  if (!existsSync(notice)) return;
  const text = Deno.readTextFileSync(notice);
  put(root + notice, text);
  // Debian's notices name the common licences in place of repeating them.
  for (const [path] of text.matchAll(/\/usr\/share\/common-licenses\/[\w.-]*\w/g)) {
    if (existsSync(path)) put(root + path, Deno.readFileSync(path));
  }
}
