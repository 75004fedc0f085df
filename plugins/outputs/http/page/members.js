// @ts-check
/** @import { PageData, Row } from "../page_data.ts" */
import { byId, fill, make, number, quoted, span } from "./dom.js";

/**
 * The table's columns. One that is empty in every row is left out.
 * @type {[title: string, className: string, cell: (row: Row) => (Node | string)[]][]}
 */
const COLUMNS = [
  ["Host", "host", hostCell],
  ["State", "state", ({ standing }) => [make("span", standing, standing)]],
  [
    "Why",
    "why",
    ({ notes, reason }) => [...notes.map((note) => make("div", "", note)), ...quoted(reason)],
  ],
  ["HAProxy", "haproxy", haproxyCell],
  ["Weight", "weight number", ({ weight, expires_at }) => expires_at ? [`${weight}%`] : []],
  ["Labels", "labels", labelsCell],
  ["Key", "key", ({ key }) => key ? [key] : []],
  ["Expires in", "life number", ({ lifeMs }) => lifeMs === undefined ? [] : [span(lifeMs)]],
];

/** @param {Row} row */
function hostCell({ name, address, port }) {
  const endpoint = !port ? address : `${address.includes(":") ? `[${address}]` : address}:${port}`;
  return name
    ? [make("strong", "", name), " ", make("code", "muted", endpoint)]
    : [make("code", "", endpoint)];
}

/** @param {Row} row */
function haproxyCell({ haproxy }) {
  if (!haproxy) return [];
  if (haproxy.length === 0) return [make("span", "muted", "no server")];
  const healths = [...new Set(haproxy.map(({ health }) => health))];
  const weights = [...new Set(haproxy.map(({ weight }) => weight))].join("/");
  const sessions = haproxy.reduce((sum, server) => sum + server.sessions, 0);
  const backends = haproxy.length > 1 ? ` in ${haproxy.length} backends` : "";
  return [
    ...healths.flatMap((health) => [make("span", health, health), " "]),
    make("span", "muted", `weight ${weights}${backends}`),
    make("div", "", `${number(sessions)} session${sessions === 1 ? "" : "s"}`),
  ];
}

/** @param {Row} row */
function labelsCell({ labels = {} }) {
  return Object.entries(labels).map((label) => {
    const button = make("button", "", label.join("="));
    button.title = "Show only hosts with this label";
    return button;
  });
}

/**
 * Fills the table of hosts.
 * @param {PageData} data
 */
export function showMembers({ members, matches, page, pages, mistake }) {
  const isFiltered = ["find", "match", "prefer"].some((id) => byId(id).value !== "");
  const columns = COLUMNS.map(([title, className, cell]) => ({
    title,
    className,
    cells: members.map(cell),
  }))
    .filter(({ cells }) => cells.some(({ length }) => length > 0));
  const rows = members.map(({ concern }, i) =>
    make(
      "tr",
      `concern-${concern}`,
      ...columns.map(({ className, cells }) => make("td", className, ...cells[i])),
    )
  );
  const none = mistake ?? (isFiltered ? "No host matches." : "Nobody has announced yet.");
  fill(byId("columns"), [
    make("tr", "", ...columns.map(({ title, className }) => make("th", className, title))),
  ]);
  fill(
    byId("members"),
    rows.length > 0 ? rows : [make("tr", "", make("td", mistake ? "bad" : "muted", none))],
  );
  byId("matches").textContent = number(matches) + (isFiltered ? " found" : "");
  byId("pager").hidden = pages === 1;
  byId("page").textContent = `page ${number(page + 1)} of ${number(pages)}`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = page === pages - 1;
}
