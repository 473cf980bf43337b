// Groups nodes into shards. A shard is named by where its slots lie, so a failover keeps its name.

/** @import { Cluster, ClusterNode } from "./api.js" */

/**
 * @typedef {object} Shard
 * @property {number} number From 1.
 * @property {string} name
 * @property {string} hue The CSS variable of its colour.
 * @property {ClusterNode} master
 * @property {ClusterNode[]} replicas
 */

const HUES = 8;
/** With more, they do not all fit in view, so those in trouble come first. */
export const MANY_SHARDS = 8;

/** @type {(cluster: Cluster) => Shard[]} */
export function shardsOf(cluster) {
  return cluster.nodes
    .filter((node) => node.slots.length > 0)
    .sort((a, b) => a.slots[0][0] - b.slots[0][0])
    .map((master, index) => ({
      number: index + 1,
      name: `Shard ${index + 1}`,
      hue: `--hue-${index % HUES}`,
      master,
      replicas: cluster.nodes.filter((node) => node.master_id === master.id),
    }));
}

/** @type {(node: ClusterNode) => number} */
export const slotCount = (node) =>
  node.slots.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/** @type {(shards: Shard[], slot: number) => Shard | undefined} */
export const ownerOf = (shards, slot) =>
  shards.find(({ master }) => master.slots.some(([first, last]) => first <= slot && slot <= last));

/** @type {(cluster: Cluster, id: string) => string} */
export const addressOf = ({ nodes }, id) => nodes.find((node) => node.id === id)?.addr ?? id;

/** @type {(cluster: Cluster) => boolean} */
export const isStock = ({ nodes }) =>
  nodes.some(({ stats }) => stats) && !nodes.some(({ stats }) => stats?.extended);

/**
 * With most masters gone, none is ever marked FAIL.
 * @type {(node: ClusterNode) => boolean}
 */
export const isLost = ({ flags, stats }) =>
  flags.includes("fail") || (flags.includes("pfail") && !stats);

/** @typedef {{tone: "good" | "warn" | "bad" | "neutral", word: string, detail?: string}} Condition */

/** @type {(node: ClusterNode) => Condition} */
export function conditionOf({ fail_by, pfail_by, error, replaced, slots, stats }) {
  if (replaced) return { tone: "bad", word: "Replaced", detail: error ?? "" };
  if (fail_by.length > 0)
    return { tone: "bad", word: "FAIL", detail: `flagged by ${fail_by.length}` };
  if (pfail_by.length > 0)
    return { tone: "warn", word: "PFAIL", detail: `flagged by ${pfail_by.length}` };
  if (error) return { tone: "warn", word: "No answer", detail: error };
  if (!stats) return { tone: "neutral", word: "Connecting" };
  if (stats.loading) return { tone: "warn", word: "Loading" };
  if (stats.diverged) return { tone: "bad", word: "Diverged", detail: stats.diverged_reason ?? "" };
  if (stats.syncing) return { tone: "warn", word: "Syncing" };
  if (stats.link_up === false) return { tone: "warn", word: "Link down" };
  if (stats.write_refusal && slots.length > 0)
    return { tone: "bad", word: "Refuses writes", detail: stats.write_refusal };
  if (!stats.disk_ok) return { tone: "warn", word: "Save failed" };
  if (!stats.agrees) return { tone: "warn", word: "Disagrees", detail: "about slots" };
  if (stats.memory_is_short) return { tone: "warn", word: "Low memory" };
  return { tone: "good", word: "Up" };
}

/** @type {(shard: Shard) => Condition} */
export function shardCondition({ master, replicas }) {
  if (isLost(master)) return { tone: "bad", word: "Down" };
  if (conditionOf(master).tone !== "good") return conditionOf(master);
  const inSync = replicas.filter(({ stats }) => stats?.link_up && !stats.diverged);
  if (inSync.length === 0) return { tone: "warn", word: "No replica" };
  if (inSync.every(({ flags }) => flags.includes("nofailover")))
    return { tone: "warn", word: "No failover" };
  if (replicas.some((node) => conditionOf(node).tone !== "good"))
    return { tone: "warn", word: "Check replica" };
  return { tone: "good", word: "Up" };
}

/** @type {(shards: Shard[]) => Shard[]} */
export function gravestFirst(shards) {
  /** @type {(shard: Shard) => number} */
  const rank = (shard) => ["bad", "warn", "neutral", "good"].indexOf(shardCondition(shard).tone);
  return shards.length > MANY_SHARDS ? shards.toSorted((a, b) => rank(a) - rank(b)) : shards;
}
