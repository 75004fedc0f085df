import * as decode from "../../config/decode.ts";
import { parseYaml } from "../../config/yaml.ts";
import { causeOf, maskKeys, placed, quote, UserError } from "../../errors.ts";
import { readText } from "../../os/read_text.ts";
import { Key } from "../../protocol/key.ts";
import { MOST_KEYS, readKeyFile } from "../key_file.ts";
import { type LinkAddress, parseLinkAddress } from "../link_address.ts";
import type { OutputPlugin } from "../output.ts";
import type { GroupSettings } from "./group.ts";

const LIMIT_BYTES = 4 << 20;

/** One entry of `outputs`, checked. */
export interface OutputConfig {
  readonly plugin: OutputPlugin;
  readonly options: unknown;
  /** Equal for two entries only if their kind and spec are. */
  readonly identity: string;
  /** The kind and key of the plugin's resource, if it has one. */
  readonly resourceKey?: string;
}

/** A listener's config, checked and with its key files read. */
export interface ListenerConfig {
  readonly listen: readonly LinkAddress[];
  readonly groups: readonly GroupSettings[];
  readonly outputs: readonly OutputConfig[];
  readonly warnings: readonly string[];
}

const key = decode.scalar((hex): Key => new Key(hex));
const keys = (value: unknown, path: string): Key[] =>
  Array.isArray(value) ? decode.list(key)(value, path) : [key(value, path)];

const groupEntry = decode.object({
  id: decode.optional(decode.uint64, 0n),
  psk: decode.optional(keys, []),
  psk_file: decode.optional(decode.text),
  expire: decode.positiveDurationMs,
  clock_skew: decode.optional(decode.durationMs, 0),
  readiness_delay: decode.optional(decode.durationMs, 0),
  max_members: decode.optional(decode.integer(1, 10_000_000), 200_000),
});

const document = decode.object({
  listen: decode.list(decode.scalar(parseLinkAddress)),
  groups: decode.list(groupEntry),
  outputs: decode.list(decode.object({ kind: decode.text, spec: (spec): unknown => spec })),
});

/** Reads and checks a config file. Errors and warnings start with its name. */
export async function loadConfig(
  file: string,
  plugins: readonly OutputPlugin[],
): Promise<ListenerConfig> {
  const text = await readText(file, LIMIT_BYTES);
  try {
    const config = await parseConfig(text, plugins);
    return { ...config, warnings: config.warnings.map((line): string => `${file}: ${line}`) };
  } catch (error) {
    throw placed(file, error);
  }
}

/** Checks a config given as YAML text or as the same data. Nothing is bound. */
export async function parseConfig(
  source: string | object,
  plugins: readonly OutputPlugin[],
): Promise<ListenerConfig> {
  const entries = document(typeof source === "string" ? parseYaml(source) : source, "");
  // A file cut short while it is being written must not empty a running listener.
  if (entries.listen.length === 0) decode.fail("listen", "expected at least one address");

  decode.refuseRepeats(entries.groups, ({ id }): bigint => id, (i): string => `groups[${i}].id`);
  const groups: GroupSettings[] = [];
  for (const entry of entries.groups) {
    groups.push(await groupSettings(entry, `groups[${groups.length}]`));
  }

  const warnings: string[] = [];
  const defined = new Set(groups.map(({ id }): bigint => id));
  const group = (value: unknown, path: string): bigint => {
    // Left out, it is 0, as for the agent.
    const id = decode.optional(decode.uint64, 0n)(value, path);
    if (!defined.has(id)) warnings.push(`${path}: group ${id} is not defined, so it stays empty`);
    return id;
  };
  const outputs = entries.outputs.map(({ kind, spec }, i): OutputConfig => {
    const plugin = findPlugin(plugins, kind, `outputs[${i}].kind`);
    const path = `outputs[${i}].spec`;
    try {
      return outputConfig(plugin, spec, plugin.parse(spec, { path, group }));
    } catch (cause) {
      if (cause instanceof UserError) throw cause;
      throw new UserError(`${path}: ${maskKeys(causeOf(cause))}`, { cause });
    }
  });
  decode.refuseRepeats(
    outputs,
    (output): unknown => output.resourceKey,
    (i): string => `outputs[${i}].spec.bind_address`,
  );
  return { listen: entries.listen, groups, outputs, warnings };
}

async function groupSettings(
  entry: decode.Decoded<typeof groupEntry>,
  path: string,
): Promise<GroupSettings> {
  const keys = [...entry.psk];
  try {
    if (entry.psk_file !== undefined) keys.push(...await readKeyFile(entry.psk_file));
  } catch (error) {
    decode.fail(`${path}.psk_file`, (error as Error).message);
  }
  if (keys.length === 0) decode.fail(`${path}.psk`, "a key is required, here or in psk_file");
  if (keys.length > MOST_KEYS) decode.fail(`${path}.psk`, `expected at most ${MOST_KEYS} keys`);
  return {
    id: entry.id,
    keys,
    expireMs: entry.expire,
    clockSkewMs: Math.min(entry.clock_skew || Infinity, entry.expire),
    readinessDelayMs: entry.readiness_delay,
    maxMembers: entry.max_members,
  };
}

function findPlugin(plugins: readonly OutputPlugin[], kind: string, path: string): OutputPlugin {
  const plugin = plugins.findLast((plugin): boolean => plugin.kind === kind);
  const kinds = plugins.map((plugin): string => plugin.kind).join(", ");
  return plugin ?? decode.fail(path, `unknown output ${quote(kind)}; expected one of ${kinds}`);
}

function outputConfig(plugin: OutputPlugin, spec: unknown, options: unknown): OutputConfig {
  const spell = (_: string, value: unknown): unknown =>
    typeof value === "bigint" ? String(value) : value;
  return {
    plugin,
    options,
    identity: JSON.stringify([plugin.kind, spec], spell),
    resourceKey: plugin.resource && `${plugin.kind} ${plugin.resource.key(options)}`,
  };
}
