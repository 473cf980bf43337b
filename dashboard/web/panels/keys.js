// Hot keys, large keys and the slow log.

/** @import { Cluster, Feed, HotKey, Key, Keys, LargeKey, SlowEntry, Slowlog } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Column } from "../widgets.js" */

import { h } from "../dom.js";
import { bytes, count, counted, micros, moment } from "../format.js";
import { isStock } from "../shards.js";
import { answered, empty, loading, meter, needsOurNodes, notice, table } from "../widgets.js";

/** @type {Column<Key>} */
const NAME = {
  title: "Key",
  look: "grows",
  cell: ({ name, truncated, db }) => [
    db > 0 && h("small", { class: "db" }, `db ${db}`),
    name ? h("code", { title: name }, name, truncated && "…") : h("small", {}, "the empty name"),
  ],
};
/** @type {Column<Key>[]} */
const PLACE = [
  { title: "Slot", look: "number optional", cell: ({ slot }) => `${slot}` },
  { title: "Node", look: "optional", cell: ({ addr }) => h("code", { class: "quiet" }, addr) },
];

/** @type {(keys: Keys) => Child} */
const stockNotice = ({ stock_nodes: { length } }) =>
  length > 0 &&
  notice(`Without ${counted(length, "stock node")}: this needs slotmesh nodes.`, "neutral");

/** @type {(feed: Feed<Keys>, cluster: Cluster) => Child[]} */
export function hotKeys(feed, cluster) {
  if (isStock(cluster)) return [needsOurNodes("A stock node does not sample its requests.")];
  return answered(feed, (keys) => {
    if (keys.hot.length === 0)
      return [
        stockNotice(keys),
        empty("No key stands out", "A key is listed once it keeps turning up in the sample."),
      ];
    /** @type {(key: HotKey) => number} */
    const total = (key) => key.reads_per_second + key.writes_per_second;
    /** @type {Column<HotKey>[]} */
    const columns = [
      NAME,
      {
        title: "Requests/s",
        look: "number",
        cell: (key) => [count(total(key)), meter(total(key) / total(keys.hot[0]))],
      },
      {
        title: "Writes",
        look: "number",
        cell: (key) => `${Math.round((100 * key.writes_per_second) / (total(key) || 1))}%`,
      },
      ...PLACE,
    ];
    return [stockNotice(keys), table(columns, keys.hot)];
  });
}

/** @type {(feed: Feed<Keys>, cluster: Cluster) => Child[]} */
export function largeKeys(feed, cluster) {
  if (isStock(cluster))
    return [
      needsOurNodes("On a stock node, ", h("code", {}, "redis-cli --memkeys"), " finds them."),
    ];
  return answered(feed, (keys) => {
    const { large, measured_percent } = keys;
    const isPartial = measured_percent < 100;
    if (large.length === 0)
      return [isPartial ? loading("Measuring the keys") : empty("No keys yet")];
    /** @type {Column<LargeKey>[]} */
    const columns = [
      NAME,
      {
        title: "Size",
        look: "number",
        cell: (key) => [bytes(key.bytes), meter(key.bytes / large[0].bytes)],
      },
      { title: "Type", cell: ({ type }) => type },
      ...PLACE,
    ];
    const progress =
      isPartial && notice(`${measured_percent}% of the keys are measured so far.`, "neutral");
    return [stockNotice(keys), progress, table(columns, large)];
  });
}

/** @type {Column<SlowEntry>[]} */
const SLOW_COLUMNS = [
  { title: "Time", look: "quiet", cell: ({ at_ms }) => moment(at_ms) },
  { title: "Took", look: "number", cell: ({ duration_us }) => h("b", {}, micros(duration_us)) },
  { title: "Command", look: "grows", cell: command },
  { title: "Node", look: "optional", cell: ({ addr }) => h("code", { class: "quiet" }, addr) },
  {
    title: "Client",
    look: "optional",
    cell: ({ client_addr, client_name }) => [
      h("code", { class: "quiet" }, client_addr),
      " ",
      h("small", { class: "clipped", title: client_name }, client_name),
    ],
  },
];

/** @type {(entry: SlowEntry) => Child} */
function command({ command: [name, ...rest] }) {
  const text = rest
    .map((word) => (/^[^\s"]+$/.test(word) ? ` ${word}` : ` "${word.replaceAll('"', '\\"')}"`))
    .join("");
  return h("code", { title: name + text }, h("b", {}, name), text);
}

/** @type {(feed: Feed<Slowlog>, order: string) => Child[]} */
export const slowlog = (feed, order) =>
  answered(feed, ({ entries }) => [
    entries.length === 0
      ? empty(
          "Nothing has been slow",
          "A command is listed when it takes longer than its node's ",
          h("code", {}, "slowlog-log-slower-than"),
          ".",
        )
      : table(
          SLOW_COLUMNS,
          order === "slowest" ? entries.toSorted((a, b) => b.duration_us - a.duration_us) : entries,
        ),
  ]);
