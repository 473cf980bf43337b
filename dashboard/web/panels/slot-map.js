// What is written on and under the slot map.

/** @import { Cluster, Feed, SlotRange, SlotUsage } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */

import { SLOT_COUNT } from "../api.js";
import { h } from "../dom.js";
import { count, counted, percent, rate } from "../format.js";
import { addressOf, isLost, isStock } from "../shards.js";
import { omissions } from "../widgets.js";
import { COLUMNS, ROWS, movingRanges, unservedRanges } from "./slot-canvas.js";

/**
 * @typedef {object} Heat
 * @property {(number | null)[]} values By slot.
 * @property {number} max
 * @property {number} exponent Below 1, it keeps the rest visible beside an outlier.
 * @property {number[]} outliers Slots far above the rest, the highest first.
 * @property {(value: number) => string} write
 * @property {string} note
 * @property {string} [obstacle] Why there is nothing to paint.
 */

/** A narrower range has no room for a label. */
const MIN_LABELLED_SLOTS = 200;
const MAX_OUTLIERS = 5;
const OUTLIER_FACTOR = 10;
const MAX_TICKS = 200;
/** @type {number[]} */
const NO_VALUES = [];

/** @type {(shading: string, feed: Feed<SlotUsage>, cluster: Cluster) => Heat} */
export function heatOf(shading, { data, error }, cluster) {
  const byKeys = shading === "keys";
  const values = (byKeys ? data?.keys : data?.requests_per_second) ?? NO_VALUES;
  const used = values.flatMap((value, slot) => (value ? [{ value, slot }] : []));
  used.sort((a, b) => b.value - a.value);
  const [max, median] = [0, used.length >> 1].map((rank) => used[rank]?.value ?? 0);
  const outliers = used
    .slice(0, MAX_OUTLIERS)
    .filter(({ value }) => used.length <= MAX_OUTLIERS || value > OUTLIER_FACTOR * median);
  /** @type {Heat["write"]} */
  const write = byKeys ? (value) => counted(value, "key") : (value) => `${rate(value)} requests/s`;
  const highest = outliers.map(
    ({ slot, value }) => `${slot} (${byKeys ? count(value) : `${rate(value)}/s`})`,
  );
  const stock = !byKeys && data?.stock_nodes.length;
  const notes = [
    highest.length > 0 && `${byKeys ? "Fullest" : "Busiest"} slots: ${highest.join(", ")}.`,
    data && omissions(data),
    stock && `Without ${counted(stock, "stock node")}.`,
  ];
  let obstacle;
  if (!byKeys && isStock(cluster)) obstacle = "Traffic by slot needs slotmesh nodes";
  else if (!data) obstacle = error?.message ?? "Asking the nodes";
  else if (max === 0) obstacle = byKeys ? "No keys yet" : "No requests just now";
  const note = obstacle ? "" : notes.filter(Boolean).join(" ");
  const exponent = outliers.length > 0 ? 0.35 : 1;
  return {
    values,
    max,
    exponent,
    outliers: outliers.map(({ slot }) => slot),
    write,
    note,
    obstacle,
  };
}

/** @type {(cluster: Cluster, shards: Shard[], heat: Heat | undefined, pinned: number | undefined) => Child[]} */
export function mapMarks(cluster, shards, heat, pinned) {
  const labels = shards.flatMap(({ number, master }) =>
    master.slots
      .filter(([first, last]) => last - first >= MIN_LABELLED_SLOTS)
      .map((slots) =>
        h(
          "div",
          { class: "range", ...extent(slots) },
          h(
            "p",
            {},
            h(
              "b",
              {},
              h("span", {}, "Shard "),
              `${number}`,
              h("span", {}, isLost(master) && " is down"),
            ),
            " ",
            h("code", {}, master.addr),
          ),
        ),
      ),
  );
  /** @type {(ranges: SlotRange[], look: string) => HTMLElement[]} */
  const ticks = (ranges, look) =>
    ranges
      .slice(0, MAX_TICKS)
      .map((slots) => h("div", { class: `tick ${look}`, ...extent(slots) }));
  return [
    h("div", { class: heat && "over-heat" }, ...labels),
    ...ticks(unservedRanges(cluster), "unserved"),
    ...ticks(movingRanges(cluster), "moving"),
    ...(heat?.outliers ?? []).map((slot) => ring(slot, "outlier")),
    pinned !== undefined && ring(pinned, "pin"),
    heat?.obstacle && h("p", { class: "obstacle" }, heat.obstacle),
  ];
}

/** @type {(slots: SlotRange) => Record<string, string>} */
const extent = ([first, last]) => ({
  "--left": percent(first / SLOT_COUNT),
  "--width": percent((last - first + 1) / SLOT_COUNT),
});

/** @type {(slot: number, look: string) => HTMLElement} */
const ring = (slot, look) =>
  h("div", {
    class: `ring ${look}`,
    "--left": percent((Math.floor(slot / ROWS) + 0.5) / COLUMNS),
    "--top": percent(((slot % ROWS) + 0.5) / ROWS),
  });

/** @type {(cluster: Cluster, heat: Heat | undefined) => Child[]} */
export function mapLegend(cluster, heat) {
  /** @type {(look: string, meaning: string) => HTMLElement} */
  const key = (look, meaning) => h("li", {}, h("span", { class: `swatch ${look}` }), meaning);
  const unserved = SLOT_COUNT - cluster.slots_served;
  const moving = movingRanges(cluster).reduce((sum, [first, last]) => sum + last - first + 1, 0);
  const [only, other] = cluster.moves;
  const target = only && !other ? ` to ${addressOf(cluster, only.target)}` : "";
  return [
    unserved > 0 && key("unserved", `Not served: ${counted(unserved, "slot")}`),
    moving > 0 && key("moving", `Moving${target}: ${counted(moving, "slot")}`),
    heat && !heat.obstacle && h("li", {}, "0", h("span", { class: "ramp" }), heat.write(heat.max)),
  ];
}
