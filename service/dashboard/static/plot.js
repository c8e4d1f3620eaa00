import { svg } from "./dom.js";

const MARGIN = { left: 44, right: 12, top: 16, bottom: 22 };
const STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400];

export const rounded = (value) => Math.round(10 * value) / 10;
export const pathOf = (points) => `M${points.map((point) => point.map(rounded).join(" ")).join("L")}`;

export function line(kind, x1, y1, x2, y2) {
  return svg("path", { class: kind, d: pathOf([[x1, y1], [x2, y2]]) });
}

export function label(text, x, y, anchor, kind = "") {
  return svg("text", { x: rounded(x), y: rounded(y), "text-anchor": anchor, class: kind }, text);
}

function offset(seconds, step) {
  if (seconds === 0) return "now";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([it]) => step % it === 0);
  return `${seconds < 0 ? "−" : "+"}${Math.abs(seconds) / size} ${unit}`;
}

/** A plot against time, drawn at its container's size so that text is never scaled. */
export class Plot {
  constructor(container, [from, to], [low, high]) {
    this.width = container.clientWidth;
    this.height = container.clientHeight;
    [this.from, this.to] = [from, to];
    [this.left, this.right] = [MARGIN.left, this.width - MARGIN.right];
    [this.top, this.bottom] = [MARGIN.top, this.height - MARGIN.bottom];
    const within = (share) => Math.min(Math.max(share, 0), 1);
    this.x = (time) => this.left + (this.right - this.left) * within((time - from) / (to - from));
    this.y = (value) => this.bottom - (this.bottom - this.top) * within((value - low) / (high - low));
  }

  /** `ticks` are [value, text] pairs. */
  levels(ticks) {
    return ticks.flatMap(([value, text]) => [
      line("rule", this.left, this.y(value), this.right, this.y(value)),
      label(text, this.left - 7, this.y(value) + 4, "end"),
    ]);
  }

  times(now) {
    const least = (this.to - this.from) / Math.max((this.right - this.left) / 70, 2);
    const step = STEPS.find((it) => it >= least) ?? 86400 * Math.ceil(least / 86400);
    const labels = [];
    for (let n = Math.ceil((this.from - now) / step); n * step + now <= this.to; n++) {
      const x = this.x(now + n * step);
      labels.push(label(offset(n * step, step), x, this.height - 5, x > this.right - 14 ? "end" : "middle"));
    }
    return labels;
  }

  picture(description, ...children) {
    return svg("svg", { width: this.width, height: this.height, role: "img", "aria-label": description }, ...children);
  }
}
