// Who sees whom as PFAIL or FAIL. A row is the node that is seen, and a column the one that sees.

/** @import { Cluster, ClusterNode } from "../api.js" */
/** @import { Child } from "../dom.js" */
/** @import { Shard } from "../shards.js" */

import { h } from "../dom.js";
import { counted } from "../format.js";
import { empty } from "../widgets.js";

/** With more nodes, only those that are flagged get a row, and the cells are small. */
const MAX_ROOMY = 10;

/** @type {(cluster: Cluster, shards: Shard[]) => Child[]} */
export function matrix({ nodes, state }, shards) {
  if (state === "unknown") return [empty("No node can be asked")];
  const masters = shards.map(({ master }) => master);
  const witnesses = [...masters, ...nodes.filter((node) => !masters.includes(node))];
  const isRoomy = nodes.length <= MAX_ROOMY;
  const seen = witnesses.filter(
    (node) => isRoomy || node.pfail_by.length + node.fail_by.length > 0,
  );
  const asked = nodes.filter(({ stats }) => stats).length;
  if (seen.length === 0)
    return [
      empty(
        "No node suspects another",
        `${counted(asked, "node")} were asked. A node gets a row here once any of them flags it.`,
      ),
    ];

  /** @type {(title: string, count: number) => Child} */
  const band = (title, count) =>
    count > 0 && h("th", { scope: "colgroup", colspan: `${count}`, class: "band" }, title);
  const head = h(
    "thead",
    {},
    h(
      "tr",
      {},
      h("td", { colspan: "2" }),
      band("Seen by masters, which vote", masters.length),
      band("Seen by others", nodes.length - masters.length),
    ),
    h(
      "tr",
      {},
      h("th", { scope: "col" }, "Node"),
      h("th", { scope: "col", class: "optional" }, "Flagged by"),
      ...witnesses.map(({ addr }) =>
        h("th", { scope: "col", class: "witness" }, h("code", {}, addr)),
      ),
    ),
  );
  const rows = seen.map((node) => {
    const accusers = new Set([...node.pfail_by, ...node.fail_by]);
    const voters = masters.filter(({ id }) => accusers.has(id)).length;
    return h(
      "tr",
      {},
      h("th", { scope: "row" }, h("code", {}, node.addr)),
      h(
        "td",
        { class: "quiet optional" },
        accusers.size > 0 ? `${voters} of ${counted(masters.length, "master")}` : "none",
      ),
      ...witnesses.map((witness) => h("td", { class: "opinion" }, opinion(witness, node))),
    );
  });
  return [h("table", { class: `matrix ${isRoomy ? "" : "dense"}` }, head, h("tbody", {}, ...rows))];
}

/** @type {(witness: ClusterNode, node: ClusterNode) => Child} */
function opinion(witness, node) {
  /** @type {(look: string, sign: string, meaning: string) => HTMLElement} */
  const cell = (look, sign, meaning) =>
    h("span", { class: `cell sees-${look}`, title: `${witness.addr} ${meaning}` }, sign);
  if (witness === node) return null;
  if (!witness.stats) return cell("unknown", "?", "cannot be asked");
  if (node.fail_by.includes(witness.id)) return cell("fail", "F", `sees ${node.addr} as FAIL`);
  if (node.pfail_by.includes(witness.id)) return cell("pfail", "P", `sees ${node.addr} as PFAIL`);
  return cell("well", "·", `sees ${node.addr} as well`);
}
