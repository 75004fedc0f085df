// The routes that list every member. They are written in slices, since a list can be megabytes.
import { concat } from "../../../lib/bytes.ts";
import type { Member } from "../../../lib/membership/member.ts";
import { formatEndpoint } from "../../../lib/net/endpoint.ts";
import type { Clock } from "../../../lib/os/clock.ts";
import { inSlices } from "../../../lib/os/slices.ts";
import { expiryOf } from "../../../lib/rgap/member_text.ts";
import type { GroupView, OutputContext } from "../../../lib/rgap/output.ts";

function memberJson(member: Member, clock: Clock): object {
  const { address, port, weight, state } = member;
  return { address, port, weight, state, expires_at: expiryOf(member, clock) };
}

class JsonWriter {
  readonly #chunks: Uint8Array[] = [];
  #isFirstItem = true;

  /** Writes text that opens or closes a list. */
  raw(text: string): void {
    this.#chunks.push(new TextEncoder().encode(text));
    this.#isFirstItem = true;
  }

  /** Adds an item to the open list for each member that is still there. */
  async items(group: GroupView, item: (member: Member) => object): Promise<void> {
    await inSlices(await group.sorted(), (slice): void => {
      const items = slice.filter(({ state }): boolean => state !== "left").map(item);
      if (items.length === 0) return;
      this.raw((this.#isFirstItem ? "" : ",") + JSON.stringify(items).slice(1, -1));
      this.#isFirstItem = false;
    });
  }

  end(text: string): Uint8Array {
    this.raw(`${text}\n`);
    return concat(this.#chunks);
  }
}

/** The body of `/members`. Ids are strings, since JSON's numbers cannot hold 64 bits. */
export async function membersJson({ groups, clock }: OutputContext): Promise<Uint8Array> {
  const json = new JsonWriter();
  json.raw('{"groups":[');
  for (const [index, group] of groups().entries()) {
    json.raw(`${index > 0 ? "," : ""}{"id":"${group.id}","ready":${group.ready},"members":[`);
    await json.items(group, (member): object => memberJson(member, clock));
    json.raw("]}");
  }
  return json.end("]}");
}

/** The body of `/sd`, for Prometheus's `http_sd_configs`. */
export async function discoveryJson({ groups }: OutputContext): Promise<Uint8Array> {
  const json = new JsonWriter();
  json.raw("[");
  for (const group of groups()) {
    await json.items(group, ({ address, port, state, weight }): object => ({
      targets: [formatEndpoint({ host: address, port }).replace(/:0$/, "")],
      labels: {
        __meta_rgap_group: String(group.id),
        __meta_rgap_state: state,
        __meta_rgap_weight: String(weight),
      },
    }));
  }
  return json.end("]");
}
