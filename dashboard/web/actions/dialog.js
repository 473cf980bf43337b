// Asks what to do, shows the plan, and runs it once the operator agrees.

/** @import { Cluster, Plan } from "../api.js" */
/** @import { Child } from "../dom.js" */

import { call } from "../api.js";
import { byId, h } from "../dom.js";
import { counted, sentence } from "../format.js";
import { empty, notice } from "../widgets.js";
import { FORMS } from "./forms.js";

/**
 * @param {string} action A key of `FORMS`.
 * @param {Cluster} cluster
 * @param {string | undefined} chosen The ID of the node that it was opened for.
 * @param {() => void} started
 */
export function openDialog(action, cluster, chosen, started) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("dialog"));
  const { title, summary, fields, request } = FORMS[action];

  /** @type {(plan: Plan) => HTMLElement} */
  const review = ({ id, title, steps, warnings }) =>
    sheet(
      [
        title,
        steps.length > 0
          ? `The plan has ${counted(steps.length, "step")}. Nothing has changed yet.`
          : "",
      ],
      [
        steps.length > 0
          ? h(
              "ol",
              { class: "steps", tabindex: "0", "aria-label": "Steps" },
              ...steps.map(({ text }) => h("li", {}, text)),
            )
          : empty("Nothing to do", "The cluster already is as you asked."),
        ...warnings.map((warning) => notice(`Warning: ${warning}.`)),
      ],
      button("Back", () => show(question)),
      steps.length > 0 ? ["Run this plan", "Starting…"] : ["Close", ""],
      async () => {
        if (steps.length > 0) await call("operations", { plan: id }).finally(started);
        return () => dialog.close();
      },
    );
  const question = sheet(
    [title, summary],
    fields(cluster, chosen),
    button("Close", () => dialog.close()),
    ["Preview the plan", "Planning…"],
    async (answers) => {
      const pace = answers.rate ? `?rate=${Math.round(Number(answers.rate) * 2 ** 20)}` : "";
      /** @type {Plan} */
      const plan = await call(`plans${pace}`, request(answers));
      return () => show(review(plan));
    },
  );

  /** @type {(form: HTMLElement) => void} */
  function show(form) {
    dialog.replaceChildren(form);
    if (!dialog.open) dialog.showModal();
    // Never the button that runs the plan, which a second Enter would press.
    /** @type {HTMLElement | null} */ (form.querySelector("input, select, button"))?.focus();
  }
  show(question);
}

/** @type {(label: string, pressed: () => void) => HTMLElement} */
function button(label, pressed) {
  const element = h("button", { type: "button" }, label);
  element.addEventListener("click", pressed);
  return element;
}

/**
 * One stage of the dialog.
 * @param {[title: string, summary: string]} heading
 * @param {Child[]} body
 * @param {HTMLElement} retreat
 * @param {[label: string, busyLabel: string]} labels Of the main button.
 * @param {(answers: Record<string, string>) => Promise<() => void>} submit Gives what to do next,
 *   which is done only if this stage is still shown.
 * @returns {HTMLElement}
 */
function sheet([title, summary], body, retreat, [label, busyLabel], submit) {
  const problem = h("div", { role: "alert" });
  const proceed = h("button", { type: "submit", class: "primary" }, label);
  const form = h(
    "form",
    {},
    h("header", {}, h("h2", { id: "dialog-title" }, title), h("p", { class: "quiet" }, summary)),
    h("div", { class: "body" }, ...body, problem),
    h("footer", {}, retreat, proceed),
  );
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (proceed.ariaDisabled) return;
    [proceed.ariaDisabled, proceed.textContent] = ["true", busyLabel];
    problem.replaceChildren();
    const answers = [...new FormData(/** @type {HTMLFormElement} */ (form))];
    try {
      const next = await submit(
        Object.fromEntries(answers.map(([name, value]) => [name, `${value}`])),
      );
      if (form.checkVisibility()) next();
    } catch (error) {
      // A refusal names the command line's flags.
      const { message } = /** @type {Error} */ (error);
      const text = message
        .replace("--force", "Force")
        .replace("--takeover", "Takeover")
        .replace("fix --abandon-failed", "Repair");
      problem.append(notice(sentence(text), "bad"));
    }
    [proceed.ariaDisabled, proceed.textContent] = [null, label];
  });
  return form;
}
