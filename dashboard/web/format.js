// Numbers, sizes and times as the page writes them.

const WHOLE = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
const CLOCK = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" });
const DAY = new Intl.DateTimeFormat("en", { month: "short", day: "numeric" });

/** @type {(value: number) => string} */
export const count = (value) => (value < 1e6 ? WHOLE : COMPACT).format(value);

/** @type {(value: number) => string} */
export const whole = (value) => WHOLE.format(value);

/** @type {(value: number) => string} */
export const compact = (value) => COMPACT.format(value);

/** @type {(perSecond: number) => string} */
export const rate = (perSecond) =>
  perSecond < 10 ? compact(perSecond) : count(Math.round(perSecond));

/** @type {(share: number) => string} */
export const percent = (share) => `${(share * 100).toFixed(3)}%`;

/** @type {(us: number) => string} */
export function micros(us) {
  const [value, unit] = us < 999.5 ? [us, "µs"] : us < 999_500 ? [us / 1e3, "ms"] : [us / 1e6, "s"];
  return `${Number(value.toPrecision(value < 100 ? 2 : 3))} ${unit}`;
}

/** @type {(text: string) => string} */
export const sentence = (text) =>
  `${text[0]?.toUpperCase() ?? ""}${text.slice(1)}${text.endsWith(".") ? "" : "."}`;

/** @type {(value: number, noun: string) => string} */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @type {(range: import("./api.js").SlotRange) => string} */
export const range = ([first, last]) => (first === last ? `${first}` : `${first}–${last}`);

/** @type {(value: number) => string} */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  const scaled = value / 1024 ** power;
  return `${scaled.toFixed(power > 0 && scaled < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(ms: number) => string} */
export const age = (ms) => `${duration(ms)} ago`;

/** @type {(ms: number) => string} */
export function duration(ms) {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 86400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} d`;
}

/** @type {(unixMs: number) => string} */
export function moment(unixMs) {
  const day = DAY.format(unixMs);
  return `${day === DAY.format() ? "" : `${day}, `}${CLOCK.format(unixMs)}`;
}
