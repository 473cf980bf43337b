// The proxies that the nodes have heard from.

/** @import { Cluster, ClusterProxy } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Column } from "../widgets.js" */

import { h } from "../dom.js";
import { age, count, duration, micros, rate } from "../format.js";
import { isStock } from "../shards.js";
import { absent, badge, empty, needsOurNodes, table } from "../widgets.js";

/** @type {(title: string, of: (proxy: ClusterProxy) => number | null, write: (value: number) => string) => Column<ClusterProxy>} */
const figure = (title, of, write) => ({
  title,
  look: "number",
  cell: (proxy) => {
    const value = proxy.up ? of(proxy) : null;
    return value === null ? absent() : write(value);
  },
});

/** @type {(cluster: Cluster) => Child[]} */
export function proxyTable(cluster) {
  if (isStock(cluster))
    return [needsOurNodes("A proxy reports to the nodes, and a stock node keeps no such reports.")];
  if (cluster.proxies.length === 0)
    return [
      empty(
        "No proxy is connected",
        "One appears here a second after ",
        h("code", {}, "slotmesh proxy"),
        " starts.",
      ),
    ];
  /** @type {(proxy: ClusterProxy) => Child[]} */
  const status = ({ up, last_seen_ms }) =>
    up
      ? [badge({ tone: "good", word: "Up" })]
      : [
          badge({ tone: "warn", word: "Silent" }),
          " ",
          h("small", {}, `last heard ${age(cluster.observed_at_ms - last_seen_ms)}`),
        ];
  /** @type {Column<ClusterProxy>[]} */
  const columns = [
    {
      title: "Proxy",
      cell: ({ addr, version }) => [h("code", {}, addr), " ", h("small", {}, version)],
    },
    { title: "Status", cell: status },
    figure("Clients", (proxy) => proxy.clients, count),
    figure("Requests/s", (proxy) => proxy.requests_per_second, rate),
    figure("Errors/s", (proxy) => proxy.errors_per_second, rate),
    figure("p50", (proxy) => proxy.p50_us, micros),
    figure("p99", (proxy) => proxy.p99_us, micros),
    figure("Held requests", (proxy) => proxy.holding, count),
    figure("Threads", (proxy) => proxy.threads, count),
    figure("Uptime", (proxy) => proxy.uptime_seconds * 1000, duration),
  ];
  return [table(columns, cluster.proxies)];
}
