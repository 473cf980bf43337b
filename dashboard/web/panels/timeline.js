// What happened, newest first.

/** @import { ClusterEvent } from "../api.js" */

import { h } from "../dom.js";
import { moment } from "../format.js";

export const SHOWN_EVENTS = 200;

/** @type {Record<string, [label: string, tone: string]>} */
const KINDS = {
  health: ["Health", "neutral"],
  joined: ["Joined", "notable"],
  left: ["Left", "neutral"],
  unreachable: ["No answer", "warn"],
  reachable: ["Back", "good"],
  restarted: ["Restart", "warn"],
  pfail: ["PFAIL", "warn"],
  fail: ["FAIL", "bad"],
  recovered: ["Recovered", "good"],
  elected: ["Election", "notable"],
  replicating: ["Replica", "notable"],
  slots_gained: ["Slots", "notable"],
  full_sync: ["Full resync", "neutral"],
  partial_sync: ["Partial resync", "neutral"],
};

/** @type {(events: ClusterEvent[]) => HTMLElement[]} */
export function timeline(events) {
  if (events.length === 0) return [h("li", { class: "quiet" }, "Nothing has happened yet.")];
  return events.toReversed().map(({ kind, at_ms, text }) => {
    const [label, tone] = KINDS[kind] ?? [kind, "neutral"];
    const heading = h("header", {}, h("b", {}, label), h("small", {}, moment(at_ms)));
    return h("li", { class: tone }, h("span", { class: "dot" }), heading, `${text}.`);
  });
}
