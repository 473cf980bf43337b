// The cluster in six figures.

/** @import { Cluster, ClusterNode, Stats } from "../api.js" */

import { SLOT_COUNT } from "../api.js";
import { h } from "../dom.js";
import { bytes, count, rate } from "../format.js";

/** @type {(cluster: Cluster) => HTMLElement[]} */
export function totals({ nodes, state, slots_served, current_epoch }) {
  const up = nodes.filter((node) => node.stats && !node.flags.includes("fail")).length;
  const masters = nodes.filter((node) => node.slots.length > 0);
  const partial = masters.some((node) => !node.stats) ? "or more" : "";
  /** @type {(text: string) => string} */
  const known = (text) => (state === "unknown" ? "–" : text);
  return [
    tile(
      "Slots served",
      known(count(slots_served)),
      `of ${count(SLOT_COUNT)}`,
      slots_served < SLOT_COUNT && state !== "unknown" ? "bad" : "",
    ),
    tile("Nodes up", count(up), `of ${count(nodes.length)}`, up < nodes.length ? "warn" : ""),
    tile("Current epoch", `${current_epoch}`),
    tile(
      "Keys",
      known(count(sum(masters, (stats) => stats.keys))),
      state === "unknown" ? "" : partial,
    ),
    tile("Memory", known(bytes(sum(nodes, (stats) => stats.used_memory_bytes)))),
    tile(
      "Requests",
      known(rate(sum(nodes, (stats) => stats.requests_per_second ?? 0))),
      "per second",
    ),
  ];
}

/** @type {(nodes: ClusterNode[], figure: (stats: Stats) => number) => number} */
const sum = (nodes, figure) =>
  nodes.reduce((total, { stats }) => total + (stats ? figure(stats) : 0), 0);

/** @type {(label: string, value: string, note?: string, tone?: string) => HTMLElement} */
function tile(label, value, note = "", tone = "") {
  return h(
    "div",
    { class: tone },
    h("dt", {}, label),
    h("dd", {}, h("b", {}, value), " ", h("small", {}, note)),
  );
}
