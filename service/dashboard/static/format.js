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

/** A time on the centre's own clock, as "Mon 2 Mar, 09:00 (Europe/Oslo)". */
export function inZone(time, timeZone) {
  const parts = { weekday: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" };
  try {
    return `${new Date(1000 * time).toLocaleString("en-GB", { ...parts, timeZone })} (${timeZone})`;
  } catch {
    return inZone(time, "UTC"); // a zone that this browser does not know
  }
}

export const moment = (time) => new Date(1000 * time).toISOString();

const TONES = { close: "good", reply_owed: "warn", warn: "info", revoked: "bad" };
export const toneOf = (kind) => (Object.hasOwn(TONES, kind) ? TONES[kind] : "");
