// The page's charts. Each is drawn at its element's own width, so that text keeps its size on a phone.

import { byId, count, duration, update } from "./dom.js";

const WINDOW = 900; // seconds in the timeline
const STEP = 10;

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

class Plot {
  constructor(id) {
    this.svg = byId(id);
    const { width, height } = this.svg.getBoundingClientRect();
    Object.assign(this, { left: 56, right: width - 8, top: 8, bottom: height - 22, parts: [] });
  }

  // Both take a share of the axis, from 0 to 1.
  x = (share) => this.left + (this.right - this.left) * share;
  y = (share) => this.bottom - (this.bottom - this.top) * share;

  gridLine(share, label) {
    const y = this.y(share);
    this.parts.push(shape("line", { x1: this.left, x2: this.right, y1: y, y2: y }));
    this.parts.push(shape("text", { x: this.left - 6, y: y + 4, "text-anchor": "end" }, label));
  }

  xLabels(labels) {
    labels.forEach((label, n) => {
      const share = n / (labels.length - 1);
      const anchor = { 0: "start", 1: "end" }[share] ?? "middle";
      this.parts.push(shape("text", { x: this.x(share), y: this.bottom + 16, "text-anchor": anchor }, label));
    });
  }

  draw() {
    update(this.svg, this.parts);
  }
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 2, 4, 6, 8, 10].find((multiple) => multiple * unit >= value);
}

// Draws a bar for each step of the timeline, with the named fields stacked from the bottom up.
function drawBars(id, timeline, fields, least, format) {
  const plot = new Plot(id);
  const height = (point) => fields.reduce((sum, field) => sum + point[field], 0);
  const most = roundUp(Math.max(least, ...timeline.map(height)));
  for (const share of [0, 0.5, 1]) plot.gridLine(share, format(most * share));
  plot.xLabels(["15 min ago", "10", "5", "now"]);
  const width = plot.x(STEP / WINDOW) - plot.left;
  [...timeline].reverse().forEach((point, n) => {
    let base = 0;
    for (const field of fields) {
      const share = point[field] / most;
      const box = { x: plot.right - (n + 1) * width, y: plot.y(base + share), width: 0.85 * width };
      const bar = shape("rect", { ...box, class: field, height: plot.bottom - plot.y(share) });
      bar.append(shape("title", {}, `${format(point[field])}, ${Math.round(point.ago)} s ago`));
      plot.parts.push(bar);
      base += share;
    }
  });
  plot.draw();
}

export function drawTimeline(timeline) {
  drawBars("times", timeline, ["service", "wait"], 0.01, duration);
  drawBars("backlog", timeline, ["waiting", "unserved"], 10, count);
}

export function drawTail(recent) {
  const plot = new Plot("tail");
  if (!recent) return plot.draw();
  const decades = Math.max(1, Math.ceil(Math.log10(recent.count)));
  const longest = recent.tail.at(-1).t || 1;
  for (let decade = 0; decade <= decades; decade++) plot.gridLine(1 - decade / decades, `${100 / 10 ** decade}%`);
  plot.xLabels([0, 1, 2, 3].map((third) => duration((longest * third) / 3)));
  for (const [key, style] of [["fcfs", "fcfs"], ["direct", "direct"], ["response", "ours"]]) {
    if (!recent[key]) continue;
    const shown = recent.tail.filter((point) => point[key] > 0);
    const points = shown.map((point) => `${plot.x(point.t / longest)},${plot.y(1 + Math.log10(point[key]) / decades)}`);
    plot.parts.push(shape("polyline", { class: style, points: points.join(" ") }));
  }
  plot.draw();
}
