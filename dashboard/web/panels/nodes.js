// Every node, under its shard.

/** @import { Cluster, ClusterNode, Stats } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */

import { h } from "../dom.js";
import { age, bytes, count, counted, range } from "../format.js";
import { slotCount } from "../shards.js";

const SHOWN_RANGES = 4;

/** @type {{title: string, numeric?: boolean, cell: (node: ClusterNode, cluster: Cluster) => Child[]}[]} */
const COLUMNS = [
  { title: "Node", cell: identity },
  { title: "Role", cell: ({ role }) => [h("span", { class: role }, role)] },
  { title: "Status", cell: status },
  { title: "Config epoch", numeric: true, cell: (node) => [`${node.config_epoch}`] },
  { title: "Keys", numeric: true, cell: figure((stats) => count(stats.keys)) },
  { title: "Memory", numeric: true, cell: figure(memory) },
  { title: "Offset", numeric: true, cell: figure((stats) => count(stats.replication_offset)) },
  { title: "Last save", numeric: true, cell: figure(lastSave) },
];

/** @type {(cluster: Cluster, shards: Shard[]) => HTMLElement} */
export function nodeTable(cluster, shards) {
  const placed = new Set(shards.flatMap(({ master, replicas }) => [master, ...replicas]));
  const others = cluster.nodes.filter((node) => !placed.has(node));
  const titles = COLUMNS.map(({ title, numeric }) =>
    h("th", { scope: "col", class: numeric ? "number" : "" }, title),
  );
  return h(
    "table",
    {},
    h("thead", {}, h("tr", {}, ...titles)),
    ...shards.map(({ name, hue, master, replicas }) =>
      group(cluster, [master, ...replicas], hue, name, holdings(master)),
    ),
    others.length > 0 &&
      group(cluster, others, "", "Without slots", counted(others.length, "node")),
  );
}

/** @type {(cluster: Cluster, nodes: ClusterNode[], hue: string, name: string, note: string) => HTMLElement} */
function group(cluster, nodes, hue, name, note) {
  const heading = h(
    "th",
    { scope: "rowgroup", colspan: `${COLUMNS.length}` },
    h("span", { class: `swatch ${hue}` }),
    name,
    " ",
    h("small", {}, note),
  );
  const rows = nodes.map((node) => {
    const cells = COLUMNS.map(({ cell, numeric }) =>
      h("td", { class: numeric ? "number" : "" }, ...cell(node, cluster)),
    );
    return h("tr", { "data-addr": node.addr }, ...cells);
  });
  return h("tbody", {}, h("tr", {}, heading), ...rows);
}

/** @type {(master: ClusterNode) => string} */
function holdings(master) {
  const ranges = master.slots.slice(0, SHOWN_RANGES).map(range).join(", ");
  const more = master.slots.length - SHOWN_RANGES;
  return `${counted(slotCount(master), "slot")}: ${ranges}${more > 0 ? ` and ${counted(more, "more range")}` : ""}`;
}

/** @type {(node: ClusterNode) => Child[]} */
function identity({ addr, id, stats }) {
  return [
    h("code", { title: stats?.server ?? "" }, addr),
    " ",
    h("small", { title: id }, id.slice(0, 8)),
  ];
}

/** @type {(node: ClusterNode, cluster: Cluster) => Child[]} */
function status({ fail_by, pfail_by, error, stats, master_id }, { nodes }) {
  /** @type {(tone: string, word: string, note?: string, title?: string) => Child[]} */
  const badge = (tone, word, note = "", title = "") => [
    h("span", { class: `badge ${tone}`, title }, word),
    " ",
    h("small", { title }, note),
  ];
  /** @type {(word: string, tone: string, ids: string[]) => Child[]} */
  const flagged = (word, tone, ids) => {
    const accusers = nodes.filter(({ id }) => ids.includes(id)).map(({ addr }) => addr);
    return badge(tone, word, `seen by ${ids.length}`, accusers.join(", "));
  };
  if (fail_by.length > 0) return flagged("FAIL", "bad", fail_by);
  if (pfail_by.length > 0) return flagged("PFAIL", "warn", pfail_by);
  if (error) return badge("warn", "No answer", "", error);
  if (!stats) return badge("neutral", "Connecting");
  if (stats.loading) return badge("warn", "Loading");
  if (stats.link_up === false) return badge("warn", "Link down");
  const master = nodes.find(({ id }) => id === master_id)?.stats;
  const lag = master ? master.replication_offset - stats.replication_offset : 0;
  return badge("good", "Up", lag > 0 ? `${bytes(lag)} behind` : "");
}

/**
 * A cell that only a node that answers can fill.
 * @param {(stats: Stats, cluster: Cluster) => string} write
 * @returns {(node: ClusterNode, cluster: Cluster) => Child[]}
 */
function figure(write) {
  return ({ stats }, cluster) => [
    stats ? write(stats, cluster) : h("span", { class: "quiet" }, "–"),
  ];
}

/** @type {(stats: Stats) => string} */
function memory({ used_memory_bytes: used, maxmemory_bytes: limit }) {
  return limit > 0 ? `${bytes(used)} (${Math.round((used / limit) * 100)}%)` : bytes(used);
}

/** @type {(stats: Stats, cluster: Cluster) => string} */
function lastSave({ disk_ok, last_save_unix_seconds: seconds }, { observed_at_ms }) {
  if (!disk_ok) return "failed";
  return seconds ? age(observed_at_ms - seconds * 1000) : "not yet";
}
