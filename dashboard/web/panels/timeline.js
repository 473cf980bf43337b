// What happened, the newest first.

/** @import { ClusterEvent, Severity } from "../api.js" */
/** @import { Child } from "../dom.js" */

import { h } from "../dom.js";
import { moment } from "../format.js";
import { badge, empty } from "../widgets.js";

export const KEPT_EVENTS = 1000;
const LATEST_EVENTS = 30;

/** @type {Record<Severity, string>} */
const TONES = { info: "notable", good: "good", warning: "warn", critical: "bad" };

/** @type {Record<string, [word: string, topic: string]>} */
const KINDS = {
  health: ["Health", "failures"],
  unreachable: ["No answer", "failures"],
  reachable: ["Answers", "failures"],
  restarted: ["Restart", "failures"],
  pfail: ["PFAIL", "failures"],
  fail: ["FAIL", "failures"],
  recovered: ["Recovered", "failures"],
  warning: ["Warning", "failures"],
  proxy_lost: ["Proxy", "failures"],
  election: ["Election", "roles"],
  elected: ["Elected", "roles"],
  replicating: ["Replica", "roles"],
  full_sync: ["Full resync", "roles"],
  partial_sync: ["Partial resync", "roles"],
  action: ["Action", "changes"],
  joined: ["Joined", "changes"],
  left: ["Left", "changes"],
  move: ["Move", "changes"],
  slots_gained: ["Slots", "changes"],
  proxy_up: ["Proxy", "changes"],
};

/** @type {(event: ClusterEvent) => {tone: string, word: string}} */
const look = ({ kind, severity }) => ({ tone: TONES[severity], word: KINDS[kind]?.[0] ?? kind });

/** @type {(events: ClusterEvent[]) => Child[]} */
export const latestEvents = (events) =>
  events.slice(0, LATEST_EVENTS).map((event) => {
    const { tone, word } = look(event);
    return h(
      "li",
      { class: tone },
      h("span", { class: "dot" }),
      h("header", {}, h("b", {}, word), " ", h("small", {}, moment(event.at_ms))),
      event.text,
    );
  });

/** @type {(events: ClusterEvent[], topic: string, words: string) => Child[]} */
export function eventTable(events, topic, words) {
  const wanted = words.trim().toLowerCase();
  const shown = events.filter(
    (event) =>
      (!topic || KINDS[event.kind]?.[1] === topic) &&
      `${look(event).word} ${event.text}`.toLowerCase().includes(wanted),
  );
  if (shown.length === 0)
    return [empty(wanted ? "No event matches" : "Nothing of this kind has happened")];
  const rows = shown.map((event) =>
    h(
      "li",
      {},
      h(
        "time",
        {},
        moment(event.at_ms),
        h("small", {}, `.${`${event.at_ms % 1000}`.padStart(3, "0")}`),
      ),
      h("span", {}, badge(look(event))),
      h("p", {}, event.text),
      h("small", {}, `epoch ${event.current_epoch}`),
    ),
  );
  return [h("ol", { class: "events" }, ...rows)];
}
