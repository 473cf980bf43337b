// The parts that several panels are made of.

/** @import { Answer, Feed } from "./api.js" */
/** @import { Child } from "./dom.js" */

import { h } from "./dom.js";
import { counted, percent, sentence } from "./format.js";

/**
 * @template T
 * @typedef {{title: string, look?: string, cell: (row: T) => Child | Child[]}} Column
 */

/** @type {(condition: {tone: string, word: string}) => HTMLElement} */
export const badge = ({ tone, word }) => h("span", { class: `badge ${tone}` }, word);

/** @type {() => HTMLElement} */
export const absent = () => h("span", { class: "quiet" }, "–");

/** @type {(share: number, tone?: string) => HTMLElement} */
export const meter = (share, tone = "notable") =>
  h("span", { class: `meter ${tone}`, "--share": percent(Math.min(1, share || 0)) });

/** @type {(title: string, ...detail: Child[]) => HTMLElement} */
export const empty = (title, ...detail) =>
  h("div", { class: "empty" }, h("b", {}, title), h("p", {}, ...detail));

/** @type {(title: string) => HTMLElement} */
export const loading = (title) =>
  h("div", { class: "empty" }, h("span", { class: "spinner" }), h("p", {}, title));

/** @type {(...detail: Child[]) => HTMLElement} */
export const needsOurNodes = (...detail) => empty("Needs slotmesh nodes", ...detail);

/** @type {(text: string, tone?: string) => HTMLElement} */
export const notice = (text, tone = "warn") => h("p", { class: `notice ${tone}` }, text);

/** @type {<T>(columns: Column<T>[]) => HTMLElement} */
export const tableHead = (columns) =>
  h(
    "thead",
    {},
    h("tr", {}, ...columns.map(({ title, look }) => h("th", { scope: "col", class: look }, title))),
  );

/** @type {<T>(columns: Column<T>[], row: T) => HTMLElement[]} */
export const cells = (columns, row) =>
  columns.map(({ cell, look }) => h("td", { class: look }, ...[cell(row)].flat()));

/** @type {<T>(columns: Column<T>[], rows: T[]) => HTMLElement} */
export const table = (columns, rows) =>
  h(
    "table",
    {},
    tableHead(columns),
    h("tbody", {}, ...rows.map((row) => h("tr", {}, ...cells(columns, row)))),
  );

/** @type {(answer: Answer) => string} */
export const omissions = ({ errors }) =>
  errors.length === 0
    ? ""
    : `Left out: ${errors[0].replace(": ", " (")})${errors.length > 1 ? ` and ${counted(errors.length - 1, "more node")}` : ""}.`;

/**
 * Draws what the nodes answered, and says what is missing from it.
 * @template {Answer} T
 * @param {Feed<T>} feed
 * @param {(answer: T) => Child[]} draw
 * @returns {Child[]}
 */
export function answered({ data, error }, draw) {
  if (!data)
    return [error ? empty("Not available", sentence(error.message)) : loading("Asking the nodes")];
  const gap = error ? `${sentence(error.message)} This is the last answer.` : omissions(data);
  return [h("div", {}, gap && notice(gap)), ...draw(data)];
}
