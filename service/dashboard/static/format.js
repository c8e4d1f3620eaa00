export function number(value, digits = 0) {
  if (value == null) return "–";
  return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export const percent = (share, digits = 1) => (share == null ? "–" : `${number(100 * share, digits)}%`);
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** In its two largest units. */
export function duration(seconds) {
  if (seconds == null) return "–";
  const whole = Math.max(Math.round(seconds), 0);
  const two = (large, unit, small, smallUnit) => {
    const rest = Math.floor((whole % large) / small);
    return `${Math.floor(whole / large)} ${unit}${rest ? ` ${rest} ${smallUnit}` : ""}`;
  };
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return two(60, "min", 1, "s");
  return whole < 86400 ? two(3600, "h", 60, "min") : two(86400, "d", 3600, "h");
}

/** A sum of many chats' time, which has no days. */
export const hours = (seconds) => (seconds >= 86400 ? `${number(seconds / 3600)} h` : duration(seconds));

const DAY_PARTS = { weekday: "short", day: "numeric", month: "short" };

/** On the reader's clock, with the date unless that is today's. */
export function clock(time, now = time) {
  const [then, today] = [new Date(1000 * time), new Date(1000 * now)];
  if (then.toDateString() === today.toDateString()) return then.toLocaleTimeString("en-GB");
  const year = Math.abs(time - now) > 300 * 86400 ? "numeric" : undefined;
  return then.toLocaleString("en-GB", { day: "numeric", month: "short", year, hour: "2-digit", minute: "2-digit" });
}

export const dayText = (date) => new Date(date).toLocaleDateString("en-GB", { ...DAY_PARTS, timeZone: "UTC" });

/** A time on the centre's own clock, as "Mon 2 Mar, 09:00 (Europe/Oslo)". */
export function inZone(time, timeZone) {
  const parts = { ...DAY_PARTS, hour: "2-digit", minute: "2-digit" };
  try {
    return `${new Date(1000 * time).toLocaleString("en-GB", { ...parts, timeZone })} (${timeZone})`;
  } catch {
    return inZone(time, "UTC"); // a zone that this browser does not know
  }
}

const TONES = { close: "good", reply_owed: "warn", warn: "info", revoked: "bad" };
export const toneOf = (kind) => (Object.hasOwn(TONES, kind) ? TONES[kind] : "");
