export function number(value, digits = 0) {
  if (value == null) return "–";
  return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export const percent = (share, digits = 1) => (share == null ? "–" : `${number(100 * share, digits)}%`);
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export function duration(seconds) {
  if (seconds == null) return "–";
  const whole = Math.max(Math.round(seconds), 0);
  const two = (large, unit, small, smallUnit) =>
    `${Math.floor(whole / large)} ${unit} ${Math.floor((whole % large) / small)} ${smallUnit}`;
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return two(60, "min", 1, "s");
  return whole < 86400 ? two(3600, "h", 60, "min") : two(86400, "d", 3600, "h");
}

/** In the largest unit alone. */
export const roughly = (seconds) => duration(seconds).split(" ").slice(0, 2).join(" ");
export const ago = (seconds) => `${roughly(seconds)} ago`;

export const clock = (time) => new Date(1000 * time).toLocaleTimeString("en-GB");
export const moment = (time) => new Date(1000 * time).toISOString();

const TONES = { close: "good", reply_owed: "warn", warn: "info", revoked: "bad" };
export const toneOf = (kind) => (Object.hasOwn(TONES, kind) ? TONES[kind] : "");
