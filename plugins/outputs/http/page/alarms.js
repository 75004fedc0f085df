// @ts-check
/** @import { PageData, Problem } from "../page_data.ts" */
import { byId, fill, make } from "./dom.js";

// A problem counts as ongoing for this long after its count last rose.
const ONGOING_MS = 15_000;

/** @type {Map<string, { count: number, roseAtMs: number }> | undefined} */
let seen;

/** @param {readonly Problem[]} problems */
function ongoing(problems) {
  const nowMs = performance.now();
  const before = seen;
  const now = seen = new Map();
  return problems.filter(({ what, count, isHarmless }) => {
    const old = before?.get(what) ?? { count: before ? 0 : count, roseAtMs: -Infinity };
    const roseAtMs = count > old.count ? nowMs : old.roseAtMs;
    now.set(what, { count, roseAtMs });
    return !isHarmless && nowMs - roseAtMs < ONGOING_MS;
  });
}

/**
 * @param {string} level
 * @param {string} title
 * @param {string} text
 */
function banner(level, title, text) {
  return make("p", level, make("strong", "", title), ` ${text}`);
}

/**
 * Shows a banner for each kind of alarm, worst first. A fault that hits every group is one banner.
 * @param {PageData} data
 */
export function showAlarms({ groups, problems }) {
  const alarms = groups
    .flatMap(({ id, name, alarms }) => alarms.map((alarm) => ({ ...alarm, group: name ?? id })))
    .sort((a, b) => a.level.localeCompare(b.level));
  const banners = [...Map.groupBy(alarms, ({ advice }) => advice).values()].map((same) => {
    const [{ level, title, text, advice }] = same;
    const names = same.map(({ group }) => group).join(", ");
    return same.length === 1
      ? banner(level, `${title} in group ${names}.`, `${text} ${advice}`)
      : banner(level, `${title} in groups ${names}.`, advice);
  });
  const [first, ...rest] = ongoing(problems);
  if (first) {
    const more = rest.length > 0 ? ` (and ${rest.length} more under Problems)` : "";
    banners.push(banner("warn", `Happening now: ${first.what}.`, first.example + more));
  }
  fill(byId("alarms"), banners);
  document.title = `${banners.length > 0 ? "⚠ " : ""}rgap listener`;
}
