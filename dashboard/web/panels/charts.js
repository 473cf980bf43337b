// The last hour in six charts, which share one axis of time and one pointer.

/** @import { Cluster, ClusterEvent, Figures, Sample } from "../api.js" */
/** @import { Child } from "../dom.js" */

import { h } from "../dom.js";
import { bytes, compact, count, duration, micros, moment, percent, rate } from "../format.js";
import { isStock } from "../shards.js";
import { loading } from "../widgets.js";

/**
 * @typedef {{name: string, of: (sample: Sample) => number | null, peaks?: boolean}} Series
 * @typedef {{title: string, series: Series[], write: (value: number) => string, tick?: (value: number) => string, base?: number}} Chart
 * @typedef {{ticks: number[], height: (value: number) => number}} Scale
 * @typedef {{spanMs: number, pointed: number | undefined}} Range
 * @typedef {{from: number, to: number, samples: Sample[]}} Period
 */

export const HOUR_MS = 3_600_000;
const MIN_SPAN_MS = 60_000;
/** Samples are merged down to about this many points. */
const MAX_POINTS = 240;
/** A line is broken where there was no sample for this long, and for longer than is usual. */
const GAP_MS = 10_000;
const MARKED_KINDS = ["fail", "elected", "action"];

/** @type {(figure: keyof Figures) => Series[]} */
const bothTiers = (figure) => [
  { name: "proxies", of: ({ proxies }) => proxies[figure] },
  { name: "nodes", of: ({ nodes }) => nodes[figure] },
];
/** @type {(tier: "proxies" | "nodes") => Series[]} */
const percentiles = (tier) => [
  { name: "p50", of: (sample) => sample[tier].p50_us },
  { name: "p99", of: (sample) => sample[tier].p99_us, peaks: true },
];

/** @type {Chart} */
const PROXY_LATENCY = {
  title: "Latency at the proxies",
  series: percentiles("proxies"),
  write: micros,
};
/** @type {Chart[]} */
const CHARTS = [
  {
    title: "Requests per second",
    series: bothTiers("requests_per_second"),
    write: rate,
    tick: compact,
  },
  PROXY_LATENCY,
  { title: "Time in the nodes", series: percentiles("nodes"), write: micros },
  {
    title: "Errors per second",
    series: bothTiers("errors_per_second"),
    write: rate,
    tick: compact,
  },
  { title: "Clients", series: bothTiers("clients"), write: count, tick: compact },
  {
    title: "Memory",
    series: [{ name: "all nodes", of: (sample) => sample.used_memory_bytes }],
    write: bytes,
    tick: (value) => bytes(value).replace(".0", ""),
    base: 1024,
  },
];

/** @type {(all: Sample[], spanMs: number) => Period} */
function periodOf(all, spanMs) {
  const to = all[all.length - 1].at_ms;
  const from = to - Math.min(spanMs, Math.max(MIN_SPAN_MS, to - all[0].at_ms));
  return { from, to, samples: all.filter(({ at_ms }) => at_ms >= from) };
}

/** @type {(period: Period, pointed: number | undefined) => Sample} */
function sampleAt({ from, to, samples }, pointed = 1) {
  return (
    samples.find(({ at_ms }) => at_ms >= from + pointed * (to - from)) ??
    samples[samples.length - 1]
  );
}

/** @type {(samples: Sample[] | undefined, range: Range) => Child[]} */
export function chartsNote(samples, { spanMs, pointed }) {
  if (!samples?.length) return [];
  if (pointed !== undefined)
    return [`At ${moment(sampleAt(periodOf(samples, spanMs), pointed).at_ms)}`];
  const knownMs = samples[samples.length - 1].at_ms - samples[0].at_ms;
  const since = knownMs < spanMs - GAP_MS ? `Recorded for ${duration(knownMs)} so far. ` : "";
  return [`${since}▾ marks a failure, an election or an action`];
}

/** @type {(samples: Sample[] | undefined, range: Range, events: ClusterEvent[], cluster: Cluster) => Child[]} */
export function charts(samples, { spanMs, pointed }, events, cluster) {
  if (!samples || samples.length < 2) return [loading("Taking the first samples")];
  const period = periodOf(samples, spanMs);
  const { from, to } = period;
  const current = sampleAt(period, pointed);
  /** @type {(atMs: number) => string} */
  const left = (atMs) => percent((atMs - from) / (to - from));
  const marked = events.filter(
    ({ kind, at_ms }) => MARKED_KINDS.includes(kind) && at_ms >= from && at_ms <= to,
  );

  return CHARTS.map((chart) => {
    const { title, write, tick = write, base } = chart;
    const lines = chart.series
      .map((series, index) => ({ series, index, runs: runsOf(series, period) }))
      .filter(({ runs }) => runs.length > 0);
    const values = lines.flatMap(({ runs }) => runs.flat().map(([, value]) => value));
    const scale = write === micros ? logarithmic(values) : linear(values, base);
    const readings = lines.map(({ series, index }) => {
      const value = series.of(current);
      return h(
        "span",
        { class: `reading series-${index}` },
        `${series.name} `,
        h("b", {}, value === null ? "–" : write(value)),
      );
    });
    const caption = h("figcaption", {}, h("span", {}, title), " ", ...readings);
    if (lines.length === 0)
      return h("figure", {}, caption, h("p", { class: "no-data" }, whyEmpty(chart, cluster)));
    const paths = lines.flatMap(({ runs, index }, order) => {
      const drawn = runs.map((run) =>
        run.map(([x, value]) => [x.toFixed(2), (100 - scale.height(value) * 100).toFixed(2)]),
      );
      const area = drawn.map((run) => `M${run[0][0]},100L${run.join("L")}V100Z`).join("");
      const line = drawn.map((run) => `M${run.join("L")}h0`).join("");
      return [
        order === 0 && h("path", { class: `area series-${index}`, d: area }),
        h("path", { class: `line series-${index}`, d: line }),
      ];
    });
    return h(
      "figure",
      {},
      caption,
      h(
        "div",
        { class: "scale", "aria-hidden": "true" },
        ...scale.ticks.map((value) => h("span", {}, value > 0 ? tick(value) : "0")),
      ),
      h(
        "div",
        { class: "plot", "aria-hidden": "true" },
        h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, ...paths),
        ...marked.map(({ at_ms, text }) =>
          h("i", { class: "mark", title: text, "--left": left(at_ms) }),
        ),
        pointed !== undefined && h("i", { class: "pointer", "--left": left(current.at_ms) }),
      ),
      h(
        "div",
        { class: "times", "aria-hidden": "true" },
        h("span", {}, moment(from)),
        h("span", {}, moment(to)),
      ),
    );
  });
}

/** @type {(chart: Chart, cluster: Cluster) => string} */
function whyEmpty(chart, cluster) {
  if (cluster.state === "unknown") return "No node answers";
  if (chart !== PROXY_LATENCY || cluster.proxies.length > 0) return "No requests in this time";
  return isStock(cluster)
    ? "Needs slotmesh nodes, through which proxies are found"
    : "No proxy is connected";
}

/**
 * The unbroken stretches of a line, as points of x from 0 to 100 and a value. Merging keeps the
 * peaks of a series that is about them. It goes by the clock, so that lines do not shimmer.
 * @type {(series: Series, period: Period) => [number, number][][]}
 */
function runsOf({ of, peaks }, { from, to, samples }) {
  const stepMs = 2 ** Math.round(Math.log2((to - from) / MAX_POINTS));
  /** @type {[number, number][][]} */
  const runs = [[]];
  const gapMs = Math.max(GAP_MS, (3 * (to - from)) / samples.length);
  /** @type {number[]} */
  let merged = [];
  samples.forEach((sample, index) => {
    const [value, nextMs] = [of(sample), samples[index + 1]?.at_ms ?? Infinity];
    if (value !== null) merged.push(value);
    if (Math.floor(nextMs / stepMs) === Math.floor(sample.at_ms / stepMs)) return;
    const point = peaks ? Math.max(...merged) : merged.reduce((a, b) => a + b, 0) / merged.length;
    if (merged.length > 0)
      runs[runs.length - 1].push([((sample.at_ms - from) / (to - from)) * 100, point]);
    if (merged.length === 0 || nextMs - sample.at_ms > gapMs) runs.push([]);
    merged = [];
  });
  return runs.filter((run) => run.length > 0);
}

/**
 * From 0 to a round number whose half is round too.
 * @type {(values: number[], base?: number) => Scale}
 */
function linear(values, base = 1000) {
  const wanted = Math.max(2, Math.max(...values) * 1.04);
  const unit = base ** Math.floor(Math.log(wanted) / Math.log(base));
  const power = unit * 10 ** Math.floor(Math.log10(wanted / unit));
  const top = power * ([1, 2, 4, 6, 8].find((step) => step * power >= wanted) ?? 10);
  return { ticks: [top, top / 2, 0], height: (value) => value / top };
}

/**
 * Over an even number of powers of ten, so that p50 stays visible under a spike of p99.
 * @type {(values: number[]) => Scale}
 */
function logarithmic(values) {
  const low = Math.floor(Math.log10(Math.min(...values)));
  const span = 2 * Math.max(1, Math.ceil((Math.log10(Math.max(...values)) - low) / 2));
  const ticks = [span, span / 2, 0].map((powers) => 10 ** (low + powers));
  return { ticks, height: (value) => (Math.log10(value) - low) / span };
}

/**
 * Tells where the pointer or the arrow keys are, from 0 to 1.
 * @param {HTMLElement} element
 * @param {(place: number | undefined) => void} point
 */
export function watchCharts(element, point) {
  let place = 1;
  element.addEventListener("pointermove", ({ target, clientX }) => {
    const box =
      target instanceof Element ? target.closest(".plot")?.getBoundingClientRect() : undefined;
    point(box && (place = (clientX - box.left) / box.width));
  });
  element.addEventListener("keydown", ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) point((place = Math.max(0, Math.min(1, place + step / 60))));
  });
  for (const leaving of ["pointerleave", "blur"])
    element.addEventListener(leaving, () => point(undefined));
}
