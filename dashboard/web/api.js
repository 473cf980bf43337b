// The dashboard's JSON API: its types, and the calls that the page makes.

/**
 * @typedef {[first: number, last: number]} SlotRange
 * @typedef {"starting" | "healthy" | "degraded" | "down" | "unreachable"} Level
 *
 * @typedef {object} Stats
 * @property {string} server
 * @property {boolean} extended
 * @property {boolean} agrees
 * @property {number} current_epoch
 * @property {number} clients
 * @property {number | null} requests_per_second
 * @property {number | null} lag_bytes
 * @property {boolean} syncing
 * @property {boolean} loading
 * @property {number} keys
 * @property {number} used_memory_bytes
 * @property {number} maxmemory_bytes
 * @property {number | null} last_save_unix_seconds
 * @property {boolean} memory_is_short
 * @property {boolean} disk_ok
 * @property {boolean} lacks_replicas
 * @property {string | null} write_refusal
 * @property {number} replication_offset
 * @property {boolean | null} link_up
 * @property {boolean} diverged
 * @property {string | null} diverged_reason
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
 * @property {boolean} replaced
 * @property {number | null} last_seen_ms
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
 * @property {ClusterProxy[]} proxies
 * @property {Move[]} moves
 *
 * @typedef {{source: string, target: string, slots: SlotRange[], bytes_done: number, bytes_total: number}} Move
 * @typedef {Record<"requests_per_second" | "errors_per_second" | "p50_us" | "p99_us" | "clients", number | null>} Figures
 * @typedef {Figures & {addr: string, up: boolean, last_seen_ms: number, version: string, uptime_seconds: number, threads: number, holding: number}} ClusterProxy
 * @typedef {{at_ms: number, nodes: Figures, proxies: Figures, used_memory_bytes: number | null}} Sample
 * @typedef {"info" | "good" | "warning" | "critical"} Severity
 * @typedef {{id: number, at_ms: number, current_epoch: number, kind: string, severity: Severity, text: string}} ClusterEvent
 * @typedef {{name: string, slot: number}} KeyPlace
 *
 * @typedef {{errors: string[], stock_nodes: string[]}} Answer
 * @typedef {Answer & Record<"keys" | "bytes" | "requests_per_second", (number | null)[]>} SlotUsage
 * @typedef {{name: string, truncated: boolean, db: number, slot: number, addr: string}} Key
 * @typedef {Key & {reads_per_second: number, writes_per_second: number}} HotKey
 * @typedef {Key & {type: string, bytes: number}} LargeKey
 * @typedef {Answer & {hot: HotKey[], large: LargeKey[], measured_percent: number}} Keys
 * @typedef {{at_ms: number, duration_us: number, addr: string, command: string[], client_addr: string, client_name: string}} SlowEntry
 * @typedef {Answer & {entries: SlowEntry[]}} Slowlog
 *
 * @typedef {{id: string, title: string, steps: {text: string}[], warnings: string[]}} Plan
 * @typedef {{step: number, doing: string, fraction: number, remaining_ms: number | null}} Progress
 * @typedef {"running" | "cancelling" | "done" | "cancelled" | "failed"} Stage
 * @typedef {Plan & {state: Stage, started_at_ms: number, ended_at_ms: number | null, progress: Progress | null, error: string | null}} Operation
 * @typedef {{may_act: boolean, operations: Operation[]}} Operations
 */

export const SLOT_COUNT = 16384;
const REOPEN_MS = 2000;
/** Longer than the dashboard waits for any node. */
const PATIENCE_MS = 90_000;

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
 * A GET, or a POST if there is a body. It throws an error that is fit to be shown.
 * @template T
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(path, body) {
  const headers = { "Content-Type": "application/json" };
  const post = body && { method: "POST", headers, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, {
    ...post,
    signal: AbortSignal.timeout(PATIENCE_MS),
  }).catch((cause) => {
    throw new Error("The dashboard did not answer", { cause });
  });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

/**
 * The latest answer of a route, asked for again while someone looks at it.
 * @template T
 */
export class Feed {
  /** @type {T | undefined} */
  data;
  /** @type {Error | undefined} */
  error;
  #dueAt = 0;
  #isAsking = false;

  /**
   * @param {(last: T | undefined) => Promise<T>} ask
   * @param {number} intervalMs
   * @param {() => void} changed
   */
  constructor(ask, intervalMs, changed) {
    this.ask = ask;
    this.intervalMs = intervalMs;
    this.changed = changed;
  }

  /** Call this whenever the data is drawn. */
  wanted() {
    if (!this.#isAsking && !document.hidden && Date.now() >= this.#dueAt) this.#refresh();
    return this;
  }

  expire() {
    this.#dueAt = 0;
    this.changed();
  }

  async #refresh() {
    this.#isAsking = true;
    this.#dueAt = Date.now() + this.intervalMs;
    try {
      [this.data, this.error] = [await this.ask(this.data), undefined];
    } catch (error) {
      this.error = /** @type {Error} */ (error);
    }
    this.#isAsking = false;
    this.changed();
  }
}
