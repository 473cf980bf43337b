// Type a key to see its slot and who serves it.

/** @import { KeyPlace } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */

import { findKey } from "../api.js";
import { h } from "../dom.js";

/**
 * @param {HTMLInputElement} input
 * @param {(place: KeyPlace | Error | undefined) => void} show
 */
export function watchKeyInput(input, show) {
  input.addEventListener("input", async () => {
    const name = input.value;
    const place = name
      ? await findKey(name).catch((cause) => new Error("The dashboard did not answer", { cause }))
      : undefined;
    if (name === input.value) show(place);
  });
}

/** @type {(place: KeyPlace | Error | undefined, shards: Shard[]) => Child[]} */
export function keyAnswer(place, shards) {
  if (!place || place instanceof Error) return [place?.message];
  const { name, slot } = place;
  const shard = shards.find(({ master }) =>
    master.slots.some(([first, last]) => first <= slot && slot <= last),
  );
  const owner = shard
    ? [", on ", h("b", {}, shard.name), ` at ${shard.master.addr}`]
    : [", which no master owns"];
  return [h("code", {}, name), " is in slot ", h("b", {}, `${slot}`), ...owner];
}
