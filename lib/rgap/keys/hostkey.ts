import type { Invocation } from "../../cli/command.ts";
import { UserError } from "../../errors.ts";
import { type Ip, parseIp } from "../../net/ip.ts";
import { packIp } from "../../net/packed_ip.ts";
import { print } from "../../os/files/streams.ts";
import { parseGroupId } from "../../protocol/group_id.ts";
import { readMasterKeyFile } from "../key_file.ts";

function parseAddress(text: string): Ip {
  const ip = parseIp(text.trim());
  if (!ip) throw new UserError("expected an IPv4 or IPv6 address");
  return ip;
}

/** `rgap hostkey`. No flag has a default, since a key for the wrong group would look valid. */
export async function printHostKey(flags: Invocation): Promise<void> {
  const required = <T>(name: string, parse: (text: string) => T): T => {
    const value = flags.get(name, parse);
    if (value === undefined) throw new UserError(`--${name} is required`);
    return value;
  };
  const { id } = required("group", parseGroupId);
  const ip = packIp(required("address", parseAddress));
  const [master] = await readMasterKeyFile(required("master-key-file", String));
  await print(`${master.hostKeyHex(id, ip)}\n`);
}
