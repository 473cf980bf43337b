// All 16384 slots from left to right, coloured by shard.

/** @import { Cluster, SlotRange } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */

import { SLOT_COUNT } from "../api.js";
import { h } from "../dom.js";
import { count, range } from "../format.js";

/** A narrower run has no room for a label or a dividing line. */
const MIN_LABELLED_SLOTS = 100;

/** @type {(slots: number) => string} */
const percent = (slots) => `${(slots / SLOT_COUNT) * 100}%`;

/** @type {(cluster: Cluster, shards: Shard[], pinnedSlot: number | undefined) => Child[]} */
export function slotMap(cluster, shards, pinnedSlot) {
  const owned = shards.flatMap(({ name, hue, master }) => {
    const failed = master.flags.includes("fail");
    return master.slots.map((slots) =>
      run(slots, failed ? "unserved" : hue, failed ? `${name} is down` : name, master.addr),
    );
  });
  const unassigned = cluster.unassigned_slots.map((slots) =>
    run(slots, "unserved", "Unassigned", "no master"),
  );
  const moving = cluster.nodes.flatMap(({ migrating_slots, addr }) =>
    migrating_slots.map((slot) => run([slot, slot], "moving", "Moving", `from ${addr}`)),
  );
  const pin = pinnedSlot !== undefined && h("div", { class: "pin", "--left": percent(pinnedSlot) });
  const legend = [
    cluster.slots_served < SLOT_COUNT && key("unserved", "Not served"),
    moving.length > 0 && key("moving", "Moving"),
  ];
  const label = `${count(cluster.slots_served)} of ${count(SLOT_COUNT)} slots are served`;
  return [
    h(
      "div",
      { class: "strip", role: "img", "aria-label": label },
      ...owned,
      ...unassigned,
      ...moving,
      pin,
    ),
    h(
      "div",
      { class: "axis", "aria-hidden": "true" },
      ...[0, 4096, 8192, 12288, 16383].map((slot) => h("span", {}, `${slot}`)),
    ),
    legend.some(Boolean) && h("ul", { class: "legend" }, ...legend),
  ];
}

/** @type {(slots: SlotRange, look: string, name: string, detail: string) => HTMLElement} */
function run(slots, look, name, detail) {
  const [first, last] = slots;
  const width = last - first + 1;
  const roomy = width >= MIN_LABELLED_SLOTS;
  return h(
    "div",
    {
      class: `run ${look} ${roomy && first > 0 ? "parted" : ""}`,
      title: `${range(slots)}: ${name}, ${detail}`,
      "--left": `min(${percent(first)}, 100% - 3px)`,
      "--width": percent(width),
    },
    roomy && h("span", {}, h("b", {}, name), h("code", {}, detail)),
  );
}

/** @type {(look: string, meaning: string) => HTMLElement} */
const key = (look, meaning) => h("li", {}, h("span", { class: `swatch ${look}` }), meaning);
