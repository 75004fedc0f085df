// What the page shows. Only the page reads this; other programs should use /members.
import type { Member } from "../../../lib/membership/member.ts";
import { formatEndpoint } from "../../../lib/net/endpoint.ts";
import { inSlices } from "../../../lib/os/slices.ts";
import { DROPS_METRIC } from "../../../lib/rgap/listener/drops.ts";
import { OUTPUT_ERRORS_METRIC } from "../../../lib/rgap/listener/running_output.ts";
import type { GroupView, OutputContext } from "../../../lib/rgap/output.ts";
import { VERSION } from "../../../lib/version.ts";
import { type Activity, HISTORY_MS } from "./activity.ts";

const PAGE_ROWS = 50;

/** One group's detail and one page of its members, so that the size never follows the group's. */
export async function pageData(
  { groups, counters, clock }: OutputContext,
  activity: Activity,
  query: URLSearchParams,
): Promise<object> {
  const all = groups();
  const chosen = all.find(({ id }): boolean => String(id) === query.get("group")) ?? all.at(0);
  const matches = chosen ? await search(chosen, query.get("find") ?? "") : [];
  const pages = Math.max(1, Math.ceil(matches.length / PAGE_ROWS));
  const page = Math.max(0, Math.min(pages - 1, Math.floor(Number(query.get("page"))) || 0));
  const nowMs = clock.monotonicMs();
  return {
    version: VERSION,
    groups: all.map((group) => ({
      id: String(group.id),
      ready: group.ready,
      up: group.count("up"),
      draining: group.count("draining"),
    })),
    chosen: chosen && String(chosen.id),
    spanMs: Math.min(HISTORY_MS, nowMs - activity.sinceMs),
    history: (chosen ? activity.history(chosen) : []).map(([atMs, up, draining]) => ({
      agoMs: Math.round(nowMs - atMs),
      up,
      draining,
    })),
    page,
    pages,
    matches: matches.length,
    members: matches.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS).map((member) => {
      const { address, port, weight, state, deadlineMs } = member;
      return { address, port, weight, state, lifeMs: Math.max(0, Math.round(deadlineMs - nowMs)) };
    }),
    events: activity.events().map((event) => ({ ...event, group: String(event.group) })),
    problems: counters.all().flatMap(({ name, labels, value, example }): object[] => {
      const what = name === DROPS_METRIC ? labels.reason : `${labels.kind} output`;
      const isProblem = name === DROPS_METRIC || name === OUTPUT_ERRORS_METRIC;
      return isProblem && value > 0 ? [{ what, count: value, example }] : [];
    }),
  };
}

async function search(group: GroupView, text: string): Promise<readonly Member[]> {
  const members = await group.sorted();
  const wanted = text.trim().toLowerCase();
  if (wanted === "") return members;
  const matches: Member[] = [];
  await inSlices(members, (slice): void => {
    matches.push(
      ...slice.filter(({ address, port, state }): boolean =>
        state.startsWith(wanted) || formatEndpoint({ host: address, port }).includes(wanted)
      ),
    );
  });
  return matches;
}
