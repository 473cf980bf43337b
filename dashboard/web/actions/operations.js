// The actions on offer, the operation that is running, and those that have ended.

/** @import { Cluster, Operation, Operations, Stage } from "../api.js" */
/** @import { Child } from "../dom.js" */

import { h } from "../dom.js";
import { duration, moment, percent, sentence } from "../format.js";
import { badge, empty, loading, notice } from "../widgets.js";
import { FORMS } from "./forms.js";

/** The banner of an operation that has ended stays for this long, unless it failed. */
const LINGER_MS = 20_000;

/** @type {Record<Stage, {tone: string, word: string}>} */
const STAGES = {
  running: { tone: "notable", word: "Running" },
  cancelling: { tone: "warn", word: "Cancelling" },
  done: { tone: "good", word: "Done" },
  cancelled: { tone: "neutral", word: "Cancelled" },
  failed: { tone: "bad", word: "Failed" },
};

/** @type {(operation: Operation) => boolean} */
export const isRunning = ({ ended_at_ms }) => ended_at_ms === null;

/** @type {(known: Operations | undefined) => Child[]} */
export function offers(known) {
  let obstacle = "";
  if (known?.operations.some(isRunning)) obstacle = "One operation runs at a time.";
  if (known?.may_act === false)
    obstacle = "You gave the read-only token, so these are switched off.";
  return [
    h("div", { class: "wide", hidden: !obstacle && "" }, notice(obstacle, "neutral")),
    ...Object.entries(FORMS).map(([action, { title, summary }]) =>
      h(
        "button",
        { class: "offer", "data-action": action, disabled: (!known || !!obstacle) && "" },
        h("b", {}, title),
        h("span", {}, summary),
      ),
    ),
  ];
}

/** @type {(operation: Operation, cluster: Cluster, mayAct: boolean) => Child} */
export function operationBanner(operation, { observed_at_ms }, mayAct) {
  const { id, title, state, steps, progress, ended_at_ms } = operation;
  if (ended_at_ms && state !== "failed" && observed_at_ms - ended_at_ms > LINGER_MS) return null;
  const { step = 0, doing = "", fraction = 0, remaining_ms = null } = progress ?? {};
  const left =
    remaining_ms === null
      ? "estimating the time"
      : `about ${duration(Math.max(1000, remaining_ms))} left`;
  const done = Math.floor(fraction * 100);
  const control = isRunning(operation)
    ? mayAct &&
      h(
        "button",
        { class: "small", "data-cancel": id, disabled: state === "cancelling" && "" },
        "Cancel",
      )
    : h("button", { class: "small", "data-dismiss": id }, "Dismiss");
  return h(
    "div",
    { class: `card banner ${STAGES[state].tone}` },
    h(
      "header",
      {},
      h("span", { role: "status" }, badge(STAGES[state]), " ", h("b", {}, title)),
      " ",
      h(
        "span",
        { class: "quiet push" },
        isRunning(operation) ? `${done}%, ${left}` : outcome(operation),
      ),
      control,
    ),
    isRunning(operation) &&
      h("div", {
        class: "meter",
        role: "progressbar",
        "aria-label": title,
        "aria-valuenow": `${done}`,
        "--share": percent(fraction),
      }),
    isRunning(operation) &&
      h(
        "small",
        {},
        `Step ${step + 1} of ${steps.length}: ${steps[step]?.text ?? ""}${doing && ` · ${doing}`}`,
      ),
  );
}

/** @type {(operation: Operation) => string} */
function outcome({ state, error, progress, started_at_ms, ended_at_ms }) {
  if (ended_at_ms === null) return "";
  if (state === "done") return `Took ${duration(Math.max(1000, ended_at_ms - started_at_ms))}.`;
  const stopped = `Stopped in step ${(progress?.step ?? 0) + 1}; what was finished stands.`;
  return error ? `${sentence(error)} ${stopped}` : stopped;
}

/** @type {(known: Operations | undefined) => Child[]} */
export function operationList(known) {
  if (!known) return [loading("Loading")];
  if (known.operations.length === 0)
    return [
      empty("None yet", "Each action shows its plan first, and changes nothing until you agree."),
    ];
  return known.operations.map((operation) => {
    const { title, state, steps, progress, started_at_ms } = operation;
    const finished = state === "done" ? steps.length : (progress?.step ?? 0);
    const current = isRunning(operation) ? "now" : "stopped";
    return h(
      "article",
      { class: "record" },
      h(
        "header",
        {},
        badge(STAGES[state]),
        " ",
        h("b", {}, title),
        " ",
        h("small", {}, outcome(operation)),
        h("small", { class: "push" }, moment(started_at_ms)),
      ),
      h(
        "ol",
        { class: "steps", tabindex: "0", "aria-label": "Steps" },
        ...steps.map(({ text }, index) =>
          h("li", { class: index < finished ? "finished" : index === finished && current }, text),
        ),
      ),
    );
  });
}
