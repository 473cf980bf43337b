// The health verdict with its reasons, and how old it is.

/** @import { Cluster, Level } from "../api.js" */
/** @import { Child } from "../dom.js" */

import { h } from "../dom.js";
import { age } from "../format.js";
import { empty, loading } from "../widgets.js";

const SHOWN_REASONS = 6;

/** @type {Record<Level | "lost", {word: string, tone: string, sign: string, summary?: string}>} */
const LOOKS = {
  starting: { word: "Connecting", tone: "neutral", sign: "…", summary: "Asking the nodes" },
  healthy: { word: "Healthy", tone: "good", sign: "✓" },
  degraded: { word: "Degraded", tone: "warn", sign: "!" },
  down: { word: "Down", tone: "bad", sign: "✕" },
  unreachable: { word: "Unreachable", tone: "bad", sign: "?" },
  lost: {
    word: "Disconnected",
    tone: "neutral",
    sign: "?",
    summary: "The dashboard does not answer, which says nothing about the cluster. Trying again",
  },
};

/** @type {(cluster: Cluster | undefined, lost: boolean) => (typeof LOOKS)[Level]} */
const look = (cluster, lost) => LOOKS[lost ? "lost" : (cluster?.health.level ?? "starting")];

/** @type {(cluster: Cluster | undefined, lost: boolean) => string} */
export const headline = (cluster, lost) => look(cluster, lost).word;

/** @type {(cluster: Cluster | undefined, lost: boolean) => HTMLElement} */
export function verdict(cluster, lost) {
  const { word, tone, sign, summary = cluster?.health.summary } = look(cluster, lost);
  const reasons = lost ? [] : (cluster?.health.reasons ?? []);
  const items = reasons.map(({ level, text }) => h("li", { class: LOOKS[level].tone }, text));
  const rest = items.splice(SHOWN_REASONS);
  const more =
    rest.length > 0 &&
    h("details", {}, h("summary", {}, `And ${rest.length} more`), h("ul", {}, ...rest));
  return h(
    "div",
    { class: `verdict ${tone}` },
    h("span", { class: "sign", "aria-hidden": "true" }, sign),
    h("div", {}, h("p", {}, h("strong", {}, word), ` ${summary}.`), h("ul", {}, ...items), more),
  );
}

/**
 * The age of the newest answer of any node. The two clocks are never compared, as they may differ.
 * @type {(cluster: Cluster, sinceMessageMs: number, lost: boolean) => Child[]}
 */
export function freshness({ nodes, observed_at_ms, state }, sinceMessageMs, lost) {
  const seen = nodes.flatMap((node) => node.last_seen_ms ?? []);
  const isStale = lost || state === "unknown";
  const dot = h("span", { class: `dot ${isStale ? "bad" : "good"}` });
  if (seen.length === 0) return [dot, "No data yet"];
  const ageMs = sinceMessageMs + observed_at_ms - Math.max(...seen);
  return [dot, `Updated ${ageMs < 2000 && !isStale ? "just now" : age(ageMs)}`];
}

/**
 * What stands in for the views until a node has answered.
 * @type {(cluster: Cluster | undefined, lost: boolean) => HTMLElement}
 */
export function blank(cluster, lost) {
  if (lost) return empty("Nothing to show", "The page fills in as soon as the dashboard answers.");
  if (cluster?.health.level !== "unreachable") return loading("Waiting for the first answers");
  return empty(
    "No cluster found yet",
    "Check that ",
    h("code", {}, "--seeds"),
    " names a running node in cluster mode, and that ",
    h("code", {}, "--node-password"),
    " is right. The dashboard keeps trying.",
  );
}
