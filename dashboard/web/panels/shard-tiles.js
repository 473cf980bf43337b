// Each shard at a glance. It is the slot map's legend too.

/** @import { Cluster, ClusterNode } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */

import { h } from "../dom.js";
import { bytes, compact, count, counted, rate } from "../format.js";
import { MANY_SHARDS, conditionOf, gravestFirst, shardCondition, slotCount } from "../shards.js";
import { badge } from "../widgets.js";

/** @type {(cluster: Cluster, shards: Shard[]) => Child[]} */
export function shardTiles({ state }, shards) {
  if (shards.length <= MANY_SHARDS) return shards.map((shard) => roomy(shard, state !== "unknown"));
  return gravestFirst(shards).map(small);
}

/** @type {(shard: Shard) => HTMLElement} */
const swatch = ({ hue }) => h("span", { class: "swatch", "--hue": `var(${hue})` });

/** @type {(shard: Shard, isKnown: boolean) => HTMLElement} */
function roomy(shard, isKnown) {
  const { name, master, replicas } = shard;
  const { stats } = master;
  const figures = stats && [
    `${count(stats.keys)} keys`,
    bytes(stats.used_memory_bytes),
    `${rate(stats.requests_per_second ?? 0)}/s`,
  ];
  return h(
    "li",
    { class: "tile" },
    h(
      "p",
      {},
      swatch(shard),
      h("b", {}, name),
      " ",
      h("small", {}, counted(slotCount(master), "slot")),
      " ",
      isKnown && badge(shardCondition(shard)),
    ),
    ...[master, ...replicas].map(member),
    h("small", {}, figures?.join(" · ") ?? "No figures while the master does not answer"),
  );
}

/** @type {(node: ClusterNode) => HTMLElement} */
function member(node) {
  const { tone, word } = conditionOf(node);
  const note = node.role === "master" ? `epoch ${node.config_epoch}` : "in sync";
  return h(
    "p",
    {},
    h("small", { class: "role" }, node.role),
    " ",
    h("code", {}, node.addr),
    " ",
    tone === "good"
      ? h("small", { class: "push" }, note)
      : h("small", { class: `push toned ${tone}` }, word),
  );
}

/** @type {(shard: Shard) => HTMLElement} */
function small(shard) {
  const condition = shardCondition(shard);
  const title = `${shard.name}: ${shard.master.addr}, ${counted(slotCount(shard.master), "slot")}`;
  return condition.tone === "good"
    ? h(
        "li",
        { class: "chip", title },
        swatch(shard),
        `${shard.number} `,
        h("small", { class: "push" }, `${compact(shard.master.stats?.requests_per_second ?? 0)}/s`),
      )
    : h(
        "li",
        { class: "chip", title },
        swatch(shard),
        h("b", {}, shard.name),
        " ",
        badge(condition),
      );
}
