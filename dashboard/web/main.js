// Holds what the page knows, and redraws each panel from it. A panel is a function of that state.

/** @import { Cluster, ClusterEvent, KeyPlace } from "./api.js" */

import { follow } from "./api.js";
import { byId, update } from "./dom.js";
import { keyAnswer, watchKeyInput } from "./panels/key-finder.js";
import { nodeTable } from "./panels/nodes.js";
import { slotMap } from "./panels/slot-map.js";
import { SHOWN_EVENTS, timeline } from "./panels/timeline.js";
import { totals } from "./panels/totals.js";
import { freshness, headline, verdict } from "./panels/verdict.js";
import { shardsOf } from "./shards.js";
import { offerThemes } from "./theme.js";

/** How overdue an update may be before the page stops vouching for what it shows. */
const GRACE_MS = 4000;
const REDRAW_MS = 1000;

/** @type {{cluster?: Cluster, receivedAt: number, events: ClusterEvent[], key?: KeyPlace | Error}} */
const state = { receivedAt: Date.now(), events: [] };

function draw() {
  const { cluster, events, key } = state;
  const ageMs = Date.now() - state.receivedAt;
  const lost = ageMs > GRACE_MS + (cluster?.poll_interval_ms ?? 0);
  document.title = `${headline(cluster, lost)} · slotmesh`;
  update(byId("freshness"), cluster ? freshness(ageMs, lost) : []);
  update(byId("verdict"), [verdict(cluster, lost)]);
  byId("cluster").hidden = !cluster?.nodes.length;
  if (!cluster) return;

  const shards = shardsOf(cluster);
  byId("cluster").classList.toggle("stale", lost || cluster.state === "unknown");
  update(byId("totals"), totals(cluster));
  update(byId("key-answer"), keyAnswer(key, shards));
  update(byId("slot-map"), slotMap(cluster, shards, key instanceof Error ? undefined : key?.slot));
  update(byId("nodes"), [nodeTable(cluster, shards)]);
  update(byId("timeline"), timeline(events));
}

offerThemes(byId("theme"));
watchKeyInput(/** @type {HTMLInputElement} */ (byId("key")), (key) => {
  state.key = key;
  draw();
});
follow({
  opened: () => (state.events = []),
  events: (events) => (state.events = [...state.events, ...events].slice(-SHOWN_EVENTS)),
  cluster: (cluster) => {
    Object.assign(state, { cluster, receivedAt: Date.now() });
    draw();
  },
});
setInterval(draw, REDRAW_MS);
draw();
