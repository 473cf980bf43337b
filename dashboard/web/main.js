// Holds what the page knows, and redraws the open view from it. A panel is a function of that state.

/** @import { Cluster, ClusterEvent, KeyPlace, Keys, Operations, Sample, SlotUsage, Slowlog } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @import { Shard } from "./shards.js" */

import { openDialog } from "./actions/dialog.js";
import { isRunning, offers, operationBanner, operationList } from "./actions/operations.js";
import { Feed, call, follow } from "./api.js";
import { byId, update, valueOf } from "./dom.js";
import { HOUR_MS, charts, chartsNote, watchCharts } from "./panels/charts.js";
import { slotAnswer, watchKeyInput } from "./panels/key-finder.js";
import { hotKeys, largeKeys, slowlog } from "./panels/keys.js";
import { matrix } from "./panels/matrix.js";
import { nodeTable } from "./panels/nodes.js";
import { proxyTable } from "./panels/proxies.js";
import { shardTiles } from "./panels/shard-tiles.js";
import { paint, watchMap } from "./panels/slot-canvas.js";
import { heatOf, mapLegend, mapMarks } from "./panels/slot-map.js";
import { KEPT_EVENTS, eventTable, latestEvents } from "./panels/timeline.js";
import { totals } from "./panels/totals.js";
import { blank, freshness, headline, verdict } from "./panels/verdict.js";
import { shardsOf } from "./shards.js";
import { offerThemes } from "./theme.js";

/** How overdue an update may be before the page stops vouching for what it shows. */
const GRACE_MS = 4000;
const REDRAW_MS = 1000;

/**
 * @typedef {object} State
 * @property {Cluster} [cluster]
 * @property {number} receivedAt
 * @property {ClusterEvent[]} events The newest first.
 * @property {KeyPlace | Error} [key]
 * @property {number} [pointedSlot]
 * @property {number} [pointedTime] From 0 to 1, across the charts.
 * @property {string} [dismissed] The ID of an operation whose banner was closed.
 */

/** @type {State} */
const state = { receivedAt: Date.now(), events: [] };

/** @type {Feed<SlotUsage>} */
const usage = new Feed(() => call("slots"), 3000, redraw);
/** @type {Feed<Keys>} */
const keys = new Feed(() => call("keys"), 2000, redraw);
/** @type {Feed<Slowlog>} */
const slow = new Feed(() => call("slowlog"), 3000, redraw);
/** @type {Feed<Operations>} */
const operations = new Feed(() => call("operations"), 900, redraw);
const history = new Feed(extendHistory, 2000, redraw);

/** @type {(known: Sample[] | undefined) => Promise<Sample[]>} */
async function extendHistory(known = []) {
  /** @type {{samples: Sample[]}} */
  const { samples } = await call(`history?after=${known.at(-1)?.at_ms ?? 0}`);
  const all = [...known, ...samples];
  return all.filter(({ at_ms }) => at_ms > all[all.length - 1].at_ms - HOUR_MS);
}

/**
 * What each view puts in the elements with these IDs.
 * @type {Record<string, (cluster: Cluster, shards: Shard[]) => Record<string, Child[]>>}
 */
const VIEWS = {
  overview(cluster, shards) {
    const shading = valueOf("shading");
    const heat = shading === "owner" ? undefined : heatOf(shading, usage.wanted(), cluster);
    const keySlot = state.key instanceof Error ? undefined : state.key?.slot;
    const samples = history.wanted().data;
    const range = { spanMs: Number(valueOf("span")) * 60_000, pointed: state.pointedTime };
    paint(/** @type {HTMLCanvasElement} */ (byId("map-cells")), cluster, shards, heat);
    return {
      totals: totals(cluster),
      "map-marks": mapMarks(cluster, shards, heat, state.pointedSlot ?? keySlot),
      "map-legend": mapLegend(cluster, heat),
      "key-answer": slotAnswer(state.pointedSlot ?? state.key, shards, heat),
      "shard-tiles": shardTiles(cluster, shards),
      timeline: latestEvents(state.events),
      charts: charts(samples, range, state.events, cluster),
      "charts-note": chartsNote(samples, range),
    };
  },
  nodes: (cluster, shards) => ({
    nodes: nodeTable(cluster, shards, {
      text: valueOf("node-filter"),
      onlyAiling: byId("only-ailing").matches(":checked"),
      mayAct: operations.data?.may_act ?? false,
    }),
    matrix: matrix(cluster, shards),
    proxies: proxyTable(cluster),
  }),
  keys: (cluster) => ({
    "hot-keys": hotKeys(keys.wanted(), cluster),
    "large-keys": largeKeys(keys, cluster),
    slowlog: slowlog(slow.wanted(), valueOf("slow-order")),
  }),
  timeline: () => ({ events: eventTable(state.events, valueOf("topic"), valueOf("event-filter")) }),
  actions: () => ({ offers: offers(operations.data), operations: operationList(operations.data) }),
};

let isDrawDue = false;

/** However much changes at once, the page is drawn once. */
function redraw() {
  if (!isDrawDue) setTimeout(draw);
  isDrawDue = true;
}

function draw() {
  isDrawDue = false;
  const { cluster } = state;
  const ageMs = Date.now() - state.receivedAt;
  const lost = ageMs > GRACE_MS + (cluster?.poll_interval_ms ?? 0);
  const view = Object.keys(VIEWS).find((name) => location.hash === `#/${name}`) ?? "overview";
  document.title = `${document.hidden ? "" : `${headline(cluster, lost)} · `}slotmesh`;
  for (const link of document.querySelectorAll("nav a"))
    link.ariaCurrent = link.getAttribute("href") === `#/${view}` ? "page" : null;
  for (const element of document.querySelectorAll("[data-view]"))
    element.toggleAttribute("hidden", element.getAttribute("data-view") !== view);
  update(byId("freshness"), cluster ? freshness(cluster, ageMs, lost) : []);
  update(byId("verdict"), [verdict(cluster, lost)]);
  byId("views").hidden = !cluster?.nodes.length;
  byId("blank").hidden = !byId("views").hidden;
  if (!cluster?.nodes.length) return update(byId("blank"), [blank(cluster, lost)]);

  const latest = operations.wanted().data?.operations[0];
  const isShown = latest && !lost && (isRunning(latest) || latest.id !== state.dismissed);
  const banner = isShown && operationBanner(latest, cluster, operations.data?.may_act ?? false);
  byId("operation").hidden = !banner;
  update(byId("operation"), [banner]);
  byId("views").classList.toggle(
    "stale",
    lost || (cluster.state === "unknown" && view !== "timeline"),
  );
  for (const [id, children] of Object.entries(VIEWS[view](cluster, shardsOf(cluster))))
    update(byId(id), children);
}

/** @type {(change: Partial<State>) => void} */
function set(change) {
  Object.assign(state, change);
  redraw();
}

/** Buttons come and go with each drawing, so they say in attributes what they do. */
document.addEventListener("click", async ({ target }) => {
  const button = target instanceof Element ? target.closest("button") : null;
  const { action, node, cancel, dismiss } = button?.dataset ?? {};
  if (action && state.cluster) openDialog(action, state.cluster, node, () => operations.expire());
  if (dismiss) set({ dismissed: dismiss });
  if (!cancel) return;
  await call(`operations/${cancel}/cancel`, {}).catch((error) =>
    alert(`Not cancelled: ${error.message}`),
  );
  operations.expire();
});
document.addEventListener("input", redraw);
document.addEventListener("visibilitychange", redraw);
addEventListener("hashchange", redraw);
addEventListener("resize", redraw);
offerThemes(byId("theme"));
watchKeyInput(/** @type {HTMLInputElement} */ (byId("key")), (key) => set({ key }));
watchMap(byId("map"), (pointedSlot) => set({ pointedSlot }));
watchCharts(byId("charts"), (pointedTime) => set({ pointedTime }));
follow({
  opened: () => (state.events = []),
  events: (events) =>
    (state.events = [...events, ...state.events]
      .sort((a, b) => b.at_ms - a.at_ms || b.id - a.id)
      .slice(0, KEPT_EVENTS)),
  cluster: (cluster) => set({ cluster, receivedAt: Date.now() }),
});
setInterval(redraw, REDRAW_MS);
draw();
