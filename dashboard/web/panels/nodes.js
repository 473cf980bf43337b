// Every node, under its shard.

/** @import { Cluster, ClusterNode, Stats } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */
/** @import { Column } from "../widgets.js" */

import { h } from "../dom.js";
import { age, bytes, count, counted, range, rate, whole } from "../format.js";
import { conditionOf, gravestFirst, shardCondition, slotCount } from "../shards.js";
import { absent, badge, cells, empty, meter, tableHead } from "../widgets.js";

const SHOWN_RANGES = 4;

/** @type {(cluster: Cluster, mayAct: boolean) => Column<ClusterNode>[]} */
const columnsFor = ({ observed_at_ms }, mayAct) => [
  { title: "Node", cell: identity },
  { title: "Role", cell: ({ role }) => h("span", { class: role }, role) },
  { title: "Status", cell: (node) => status(node, observed_at_ms) },
  { title: "Link", cell: figure(link) },
  { title: "Epoch", look: "number", cell: figure((stats) => `${stats.current_epoch}`) },
  { title: "Config epoch", look: "number", cell: (node) => `${node.config_epoch}` },
  { title: "Offset", look: "number", cell: figure((stats) => whole(stats.replication_offset)) },
  {
    title: "Lag",
    look: "number",
    cell: figure(({ lag_bytes: lag }) => lag !== null && bytes(lag)),
  },
  { title: "Keys", look: "number", cell: figure((stats) => count(stats.keys)) },
  { title: "Memory", look: "number", cell: figure(memory) },
  {
    title: "Requests/s",
    look: "number",
    cell: figure((stats) => rate(stats.requests_per_second ?? 0)),
  },
  { title: "Last save", look: "number", cell: figure((stats) => lastSave(stats, observed_at_ms)) },
  ...(mayAct ? [{ title: "Actions", look: "number", cell: actions }] : []),
];

/** @type {(cluster: Cluster, shards: Shard[], options: {text: string, onlyAiling: boolean, mayAct: boolean}) => Child[]} */
export function nodeTable(cluster, shards, { text, onlyAiling, mayAct }) {
  const columns = columnsFor(cluster, mayAct);
  const placed = new Set(shards.flatMap(({ master, replicas }) => [master, ...replicas]));
  const others = cluster.nodes.filter((node) => !placed.has(node));
  /** @type {(node: ClusterNode) => boolean} */
  const matches = ({ addr, id }) => addr.includes(text.trim()) || id.startsWith(text.trim());
  /** @type {(nodes: ClusterNode[], ...heading: Child[]) => HTMLElement} */
  const group = (nodes, ...heading) =>
    h(
      "tbody",
      {},
      h("tr", {}, h("th", { scope: "rowgroup", colspan: `${columns.length}` }, ...heading)),
      ...nodes.map((node) => h("tr", { "data-addr": node.addr }, ...cells(columns, node))),
    );
  const groups = gravestFirst(shards).flatMap((shard) => {
    const { name, hue, master, replicas } = shard;
    const [nodes, condition] = [[master, ...replicas], shardCondition(shard)];
    const isWell = condition.tone === "good";
    if (!nodes.some(matches) || (onlyAiling && isWell)) return [];
    const swatch = h("span", { class: "swatch", "--hue": `var(${hue})` });
    return group(
      nodes,
      swatch,
      name,
      " ",
      h("small", {}, holdings(master)),
      " ",
      !isWell && badge(condition),
    );
  });
  const idle = others.filter(
    (node) => matches(node) && !(onlyAiling && conditionOf(node).tone === "good"),
  );
  if (idle.length > 0) groups.push(group(idle, h("span", { class: "swatch" }), "Without slots"));
  if (groups.length > 0) return [h("table", {}, tableHead(columns), ...groups)];
  return [
    text
      ? empty("No node matches", "Try part of an address, or the start of an ID.")
      : empty("No shard has a problem"),
  ];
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
    h("code", { title: stats?.server }, addr),
    " ",
    h("small", { title: id, class: "optional" }, id.slice(0, 8)),
  ];
}

/** @type {(node: ClusterNode, nowMs: number) => Child[]} */
function status(node, nowMs) {
  const condition = conditionOf(node);
  const silentSince = node.stats ? null : node.last_seen_ms;
  return [
    badge(condition),
    " ",
    silentSince !== null && h("small", {}, `last seen ${age(nowMs - silentSince)} `),
    h("small", { class: "clipped", title: condition.detail }, condition.detail),
  ];
}

/**
 * A cell that only a node that answers can fill.
 * @param {(stats: Stats) => Child | Child[]} write
 * @returns {(node: ClusterNode) => Child | Child[]}
 */
function figure(write) {
  return ({ stats }) => (stats && write(stats)) || absent();
}

/** @type {(stats: Stats) => Child} */
function link({ link_up, syncing }) {
  if (link_up === null) return null;
  return link_up ? "up" : h("span", { class: "toned warn" }, syncing ? "full resync" : "down");
}

/** @type {(stats: Stats) => Child[]} */
function memory({ used_memory_bytes: used, maxmemory_bytes: limit, memory_is_short }) {
  if (limit === 0) return [bytes(used)];
  const share = h("small", { title: `of ${bytes(limit)}` }, `${Math.round((used / limit) * 100)}%`);
  return [bytes(used), " ", share, meter(used / limit, memory_is_short ? "warn" : "notable")];
}

/** @type {(stats: Stats, nowMs: number) => Child} */
function lastSave({ disk_ok, last_save_unix_seconds: seconds }, nowMs) {
  if (!disk_ok) return h("span", { class: "toned bad" }, "failed");
  return seconds ? age(nowMs - seconds * 1000) : "not yet";
}

/** @type {(node: ClusterNode) => Child} */
function actions({ id, addr, role, slots, stats }) {
  /** @type {(action: string, word: string) => HTMLElement} */
  const button = (action, word) =>
    h(
      "button",
      { class: "small", "data-action": action, "data-node": id, "aria-label": `${word} ${addr}` },
      word,
    );
  if (role === "replica" && stats && !stats.diverged) return button("failover", "Promote");
  if (slots.length === 0) return button("drain", "Remove");
  return stats && button("drain", "Drain");
}
