import { output, start } from "../../support/process.ts";

/** Covers a folder with a FUSE mount whose server never answers. Use with `await using`. */
export async function hungMount(path) {
  const mount = `exec 3<>/dev/fuse
    mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 hung "$0"
    echo mounted >&2; exec sleep 600`;
  const server = start(["sh", "-ec", mount, path]);
  await server.logged("mounted");
  return {
    async [Symbol.asyncDispose]() {
      await server.stop("SIGKILL");
      await output(["umount", "--lazy", "--no-canonicalize", path]);
    },
  };
}
