// The dashboard's JSON API: its types, and the calls that the page makes.

/**
 * @typedef {[first: number, last: number]} SlotRange
 * @typedef {"starting" | "healthy" | "degraded" | "down" | "unreachable"} Level
 *
 * @typedef {object} Stats
 * @property {string} server
 * @property {boolean} loading
 * @property {number} keys
 * @property {number} ops_per_second
 * @property {number} used_memory_bytes
 * @property {number} maxmemory_bytes
 * @property {number | null} last_save_unix_seconds
 * @property {boolean} disk_ok
 * @property {number} replication_offset
 * @property {boolean | null} link_up
 *
 * @typedef {object} ClusterNode
 * @property {string} id
 * @property {string} addr
 * @property {"master" | "replica"} role
 * @property {string | null} master_id
 * @property {number} config_epoch
 * @property {string[]} flags
 * @property {SlotRange[]} slots
 * @property {number[]} migrating_slots
 * @property {string[]} pfail_by
 * @property {string[]} fail_by
 * @property {string | null} error
 * @property {Stats | null} stats
 *
 * @typedef {object} Cluster
 * @property {"ok" | "fail" | "unknown"} state
 * @property {number} current_epoch
 * @property {{level: Level, summary: string, reasons: {level: Level, text: string}[]}} health
 * @property {number} observed_at_ms
 * @property {number} poll_interval_ms
 * @property {number} slots_served
 * @property {SlotRange[]} unassigned_slots
 * @property {ClusterNode[]} nodes
 *
 * @typedef {{id: number, at_ms: number, kind: string, text: string}} ClusterEvent
 * @typedef {{name: string, slot: number}} KeyPlace
 */

export const SLOT_COUNT = 16384;
const REOPEN_MS = 2000;

/**
 * Follows the cluster for as long as the page is visible. A hidden tab gives its connection back,
 * because a browser allows only six to one server.
 * @param {object} listener
 * @param {() => void} listener.opened The timeline is about to be sent from its start.
 * @param {(cluster: Cluster) => void} listener.cluster
 * @param {(events: ClusterEvent[]) => void} listener.events
 */
export function follow(listener) {
  /** @type {EventSource | undefined} */
  let source;
  const keepOpen = () => {
    if (document.hidden) return source?.close();
    if (source && source.readyState !== EventSource.CLOSED) return;
    source = new EventSource("api/events");
    source.addEventListener("open", listener.opened);
    source.addEventListener("cluster", (message) => listener.cluster(JSON.parse(message.data)));
    source.addEventListener("timeline", (message) => listener.events(JSON.parse(message.data)));
  };
  document.addEventListener("visibilitychange", keepOpen);
  setInterval(keepOpen, REOPEN_MS);
  keepOpen();
}

/**
 * @param {string} name
 * @returns {Promise<KeyPlace>}
 */
export async function findKey(name) {
  const response = await fetch(`api/key?${new URLSearchParams({ name })}`);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
