// Paints the 16384 slots as cells. They run down each column, so a range is a block.

/** @import { Cluster, SlotRange } from "../api.js" */
/** @import { Shard } from "../shards.js" */
/** @import { Heat } from "./slot-map.js" */

import { SLOT_COUNT } from "../api.js";
import { isLost } from "../shards.js";

export const ROWS = 64;
export const COLUMNS = SLOT_COUNT / ROWS;
/** The cells between two lines of the grid. */
const GRID = 4;
/** The faintest that a slot with anything in it is painted. */
const MIN_HEAT = 0.14;

/** @type {Record<string, number>} */
const STEPS = {
  ArrowUp: -1,
  ArrowDown: 1,
  ArrowLeft: -ROWS,
  ArrowRight: ROWS,
  PageUp: -16 * ROWS,
  PageDown: 16 * ROWS,
  Home: -SLOT_COUNT,
  End: SLOT_COUNT,
};

/** @type {(cluster: Cluster) => SlotRange[]} */
export const unservedRanges = ({ nodes, unassigned_slots }) => [
  ...unassigned_slots,
  ...nodes.filter(isLost).flatMap(({ slots }) => slots),
];

/** @type {(cluster: Cluster) => SlotRange[]} */
export const movingRanges = ({ nodes, moves }) => [
  ...moves.flatMap(({ slots }) => slots),
  ...nodes.flatMap((node) =>
    node.migrating_slots.map((slot) => /** @type {SlotRange} */ ([slot, slot])),
  ),
];

/** @type {{layout: string, values?: unknown}} */
let painted = { layout: "" };

/** @type {(canvas: HTMLCanvasElement, cluster: Cluster, shards: Shard[], heat: Heat | undefined) => void} */
export function paint(canvas, cluster, shards, heat) {
  const style = getComputedStyle(canvas);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) =>
    Math.round(size * devicePixelRatio),
  );
  const [unserved, moving] = [unservedRanges(cluster), movingRanges(cluster)];
  const layout = JSON.stringify([
    width,
    height,
    style.color,
    unserved,
    moving,
    shards.map(({ master }) => master.slots),
  ]);
  const pen = canvas.getContext("2d");
  if (!pen || (layout === painted.layout && heat?.values === painted.values)) return;
  painted = { layout, values: heat?.values };
  Object.assign(canvas, { width, height });

  /** @type {(slot: number) => [number, number, number, number]} */
  const box = (slot) => {
    const [column, row] = [Math.floor(slot / ROWS), slot % ROWS];
    const [left, right] = [column, column + 1].map((it) => Math.round((it * width) / COLUMNS));
    const [top, bottom] = [row, row + 1].map((it) => Math.round((it * height) / ROWS));
    return [left, top, right - left, bottom - top];
  };
  /** @type {(ranges: SlotRange[], variable: string, isPainted?: (slot: number) => boolean) => void} */
  const fill = (ranges, variable, isPainted = () => true) => {
    pen.fillStyle = style.getPropertyValue(variable);
    for (const [first, last] of ranges)
      for (let slot = first; slot <= last; slot++) if (isPainted(slot)) pen.fillRect(...box(slot));
  };

  if (heat) {
    pen.fillStyle = style.color;
    heat.values.forEach((value, slot) => {
      if (!value) return;
      pen.globalAlpha = MIN_HEAT + (1 - MIN_HEAT) * (value / heat.max) ** heat.exponent;
      pen.fillRect(...box(slot));
    });
    pen.globalAlpha = 1;
  } else {
    shards.forEach(({ master, hue }) => fill(master.slots, hue));
    pen.fillStyle = "#ffffff14";
    for (let row = GRID; row < ROWS; row += GRID) pen.fillRect(0, box(row)[1], width, 1);
    for (let slot = 0; slot < SLOT_COUNT; slot += GRID * ROWS)
      pen.fillRect(box(slot)[0], 0, 1, height);
  }
  fill(unserved, "--unserved");
  fill(unserved, "--unserved-stripe", (slot) => (Math.floor(slot / ROWS) + (slot % ROWS)) % 8 > 4);
  fill(moving, "--moving");
  fill(moving, "--moving-stripe", (slot) => slot % 4 === 3);

  // A gap between owners, so that telling them apart takes no colour.
  const owners = new Uint16Array(SLOT_COUNT);
  for (const { master, number } of shards)
    for (const [first, last] of master.slots) owners.fill(number, first, last + 1);
  const gap = heat
    ? 1
    : Math.max(1, Math.min(Math.round(2 * devicePixelRatio), Math.floor(width / COLUMNS) - 1));
  pen.fillStyle = style.getPropertyValue("--boundary");
  const part = (heat ? pen.fillRect : pen.clearRect).bind(pen);
  owners.forEach((owner, slot) => {
    const beside = slot >= ROWS && owners[slot - ROWS] !== owner;
    const below = slot % ROWS > 0 && owners[slot - 1] !== owner;
    if (!beside && !below) return;
    const [left, top, cellWidth, cellHeight] = box(slot);
    if (beside) part(left, top, gap, cellHeight);
    if (below) part(left, top, cellWidth + gap, 1);
  });
}

/**
 * Tells which slot the pointer or the arrow keys are on.
 * @param {HTMLElement} map
 * @param {(slot: number | undefined) => void} point
 */
export function watchMap(map, point) {
  let slot = 0;
  /** @type {(value: number, limit: number) => number} */
  const within = (value, limit) => Math.max(0, Math.min(limit - 1, Math.floor(value)));
  map.addEventListener("pointermove", ({ clientX, clientY }) => {
    const { left, top, width, height } = map.getBoundingClientRect();
    const column = within(((clientX - left) / width) * COLUMNS, COLUMNS);
    point((slot = column * ROWS + within(((clientY - top) / height) * ROWS, ROWS)));
  });
  map.addEventListener("keydown", (event) => {
    if (!(event.key in STEPS)) return;
    event.preventDefault();
    point((slot = within(slot + STEPS[event.key], SLOT_COUNT)));
  });
  for (const leaving of ["pointerleave", "blur"])
    map.addEventListener(leaving, () => point(undefined));
}
