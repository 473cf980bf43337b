// What each action asks, and the request that the answers make.

/** @import { Cluster, ClusterNode } from "../api.js" */
/** @import { Child } from "../dom.js" */

import { h } from "../dom.js";
import { shardsOf } from "../shards.js";

/**
 * @typedef {object} Form
 * @property {string} title
 * @property {string} summary
 * @property {(cluster: Cluster, chosen: string | undefined) => Child[]} fields
 * @property {(answers: Record<string, string>) => object} request
 * @typedef {[value: string, label: string, detail?: string]} Option
 */

/** @type {Record<string, Form>} */
export const FORMS = {
  failover: {
    title: "Fail over",
    summary: "Promote a replica in place of its master.",
    fields: (cluster, chosen) => [
      select(
        "to",
        "Replica to promote",
        nodes(cluster, ({ role, stats }) => role === "replica" && !!stats && !stats.diverged),
        chosen,
      ),
      choice("urgency", "How", [
        ["orderly", "Orderly", "The master hands over, and no write is lost."],
        ["force", "Force", "Without the master. Writes that the replica lacks are lost."],
        ["takeover", "Takeover", "Without an election too. Only when most masters are gone."],
      ]),
    ],
    request: ({ to, urgency }) => ({ operation: "failover", to, urgency }),
  },
  rebalance: {
    title: "Rebalance",
    summary: "Even out the masters, moving as little as it takes.",
    fields: () => [
      choice("by", "Even out", [
        ["slots", "Slots", "The same number on each master."],
        ["memory", "Memory", "By what the slots hold."],
        ["traffic", "Traffic", "By three seconds of requests. Needs slotmesh nodes."],
      ]),
      speedLimit(),
    ],
    request: ({ by }) => ({ operation: "rebalance", by }),
  },
  move: {
    title: "Move slots",
    summary: "Give some slots, with their keys, to another master.",
    fields: (cluster) => [
      field(
        "Slots",
        h("input", { name: "slots", required: "", placeholder: "0-999,5000", autocomplete: "off" }),
      ),
      select("to", "To", nodes(cluster, isLiveMaster)),
      speedLimit(),
    ],
    request: ({ slots, to }) => ({
      operation: "move",
      slots: slots.replaceAll("–", "-").replaceAll(" ", ""),
      to,
    }),
  },
  add: {
    title: "Add a node",
    summary: "Bring in an empty node that is running in cluster mode.",
    fields: (cluster) => [
      field(
        "Address",
        h("input", { name: "addr", required: "", placeholder: "host:port", autocomplete: "off" }),
      ),
      select(
        "role",
        "As",
        [
          ["master", "A master, with no slots until you rebalance"],
          ["replica", "A replica of the master that has the fewest"],
          ...nodes(cluster, isLiveMaster).map(
            ([id, label]) => /** @type {Option} */ ([id, `A replica of ${label}`]),
          ),
        ],
        "master",
      ),
    ],
    request: ({ addr, role }) => ({
      operation: "add-node",
      addr: addr.trim(),
      ...(role === "master" || role === "replica"
        ? { replica: role === "replica" }
        : { replica_of: role }),
    }),
  },
  drain: {
    title: "Drain or remove a node",
    summary: "Move a node's slots to the other masters, and let it go.",
    fields: (cluster, chosen) => [
      select(
        "node",
        "Node",
        nodes(cluster, () => true),
        chosen,
      ),
      choice("fate", "Afterwards", [
        ["remove", "Remove it", "Its replicas go to other masters, and the cluster forgets it."],
        ["keep", "Keep it", "It stays a member, as a replica or with no slots."],
      ]),
      speedLimit(),
    ],
    request: ({ node, fate }) =>
      fate === "keep"
        ? { operation: "rebalance", weights: { [node]: 0 } }
        : { operation: "del-node", node },
  },
  fix: {
    title: "Repair",
    summary: "Finish moves that were left open, and give every slot an owner.",
    fields: () => [
      choice("failed", "Failed masters with no replica", [
        ["wait", "Leave them", "Their slots stay unserved until they return."],
        ["abandon", "Give them up", "Their slots go to other masters, and their keys are lost."],
      ]),
    ],
    request: ({ failed }) => ({ operation: "fix", abandon_failed: failed === "abandon" }),
  },
};

/** @type {(node: ClusterNode) => boolean} */
const isLiveMaster = ({ role, stats }) => role === "master" && !!stats;

/** @type {(cluster: Cluster, fits: (node: ClusterNode) => boolean) => Option[]} */
function nodes(cluster, fits) {
  const shards = shardsOf(cluster);
  return cluster.nodes.filter(fits).map((node) => {
    const shard = shards.find(({ master }) => master === node || master.id === node.master_id);
    return [node.id, `${node.addr} (${shard ? `${node.role} of ${shard.name}` : "no slots"})`];
  });
}

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
const field = (label, control) => h("label", { class: "field" }, h("span", {}, label), control);

/** @type {(name: string, label: string, options: Option[], chosen?: string) => HTMLElement} */
function select(name, label, options, chosen) {
  const items = options.map(([value, text]) =>
    h("option", { value, selected: value === chosen && "" }, text),
  );
  return field(
    label,
    h(
      "select",
      { name, required: "" },
      h("option", { value: "" }, items.length > 0 ? "Choose…" : "There is none"),
      ...items,
    ),
  );
}

/** @type {(name: string, label: string, options: Option[]) => HTMLElement} */
const choice = (name, label, options) =>
  h(
    "fieldset",
    { class: "field" },
    h("legend", {}, label),
    ...options.map(([value, text, detail], index) =>
      h(
        "label",
        { class: "option" },
        h("input", { type: "radio", name, value, checked: index === 0 && "" }),
        h("b", {}, text),
        h("small", {}, detail),
      ),
    ),
  );

/** @type {() => HTMLElement} */
const speedLimit = () =>
  field(
    "Speed limit, in MiB per second",
    h("input", { name: "rate", type: "number", min: "0.001", step: "any", placeholder: "None" }),
  );
