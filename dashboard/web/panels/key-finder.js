// Type a key, or point at the map, to see a slot and who serves it.

/** @import { KeyPlace } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */
/** @import { Heat } from "./slot-map.js" */

import { call } from "../api.js";
import { h } from "../dom.js";
import { ownerOf } from "../shards.js";

/**
 * @param {HTMLInputElement} input
 * @param {(place: KeyPlace | Error | undefined) => void} show
 */
export function watchKeyInput(input, show) {
  input.addEventListener("input", async () => {
    const name = input.value;
    const place = name
      ? await call(`key?${new URLSearchParams({ name })}`).catch((error) => error)
      : undefined;
    if (name === input.value) show(place);
  });
}

/** @type {(place: KeyPlace | number | Error | undefined, shards: Shard[], heat: Heat | undefined) => Child[]} */
export function slotAnswer(place, shards, heat) {
  if (place instanceof Error) return [place.message];
  if (place === undefined)
    return [heat?.note || "Slots run down each column of 64. Point at one to see it."];
  const slot = typeof place === "number" ? place : place.slot;
  const [shard, value] = [ownerOf(shards, slot), heat?.values[slot]];
  return [
    ...(typeof place === "number" ? ["Slot "] : [h("code", {}, place.name), " is in slot "]),
    h("b", {}, `${slot}`),
    ...(shard
      ? [", on ", h("b", {}, shard.name), ` at ${shard.master.addr}`]
      : [", which no master owns"]),
    typeof value === "number" && `: ${heat?.write(value)}`,
  ];
}
