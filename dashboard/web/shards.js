// Groups nodes into shards. A shard is named by where its slots lie, so a failover keeps its name.

/** @import { Cluster, ClusterNode } from "./api.js" */

/**
 * @typedef {object} Shard
 * @property {string} name
 * @property {string} hue A class that sets its colour.
 * @property {ClusterNode} master
 * @property {ClusterNode[]} replicas
 */

const HUES = 8;

/** @type {(cluster: Cluster) => Shard[]} */
export function shardsOf(cluster) {
  return cluster.nodes
    .filter((node) => node.slots.length > 0)
    .sort((a, b) => a.slots[0][0] - b.slots[0][0])
    .map((master, index) => ({
      name: `Shard ${index + 1}`,
      hue: `hue-${index % HUES}`,
      master,
      replicas: cluster.nodes.filter((node) => node.master_id === master.id),
    }));
}

/** @type {(node: ClusterNode) => number} */
export const slotCount = (node) =>
  node.slots.reduce((sum, [first, last]) => sum + last - first + 1, 0);
