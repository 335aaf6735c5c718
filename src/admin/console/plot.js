// The overview's two plots, of what this tab has seen in the last five minutes.

import { h } from "./dom.js";
import { number } from "./words.js";

const SPAN = 300_000;
const SHORTEST_SPAN = 60_000;
/** A longer silence is drawn as a gap. */
const GAP = 10_000;
const [WIDTH, HEIGHT] = [300, 100];

const samples = [];
let cutBefore = new Map();

export function forget() {
  samples.length = 0;
  cutBefore = new Map();
}

export function sample(replicas) {
  const now = Date.now();
  const answered = replicas.filter((replica) => replica.figures);
  const cutNow = new Map(answered.map(({ name, address, figures }) => [`${name} ${address}`, figures.streams_cut]));
  const isUnbroken = now - samples.at(-1)?.at < GAP;
  // A replica that restarts counts from zero again.
  const rises = [...cutNow].map(([replica, cut]) => Math.max(0, cut - (cutBefore.get(replica) ?? cut)));
  const sum = (values) => values.reduce((total, one) => total + one, 0);
  const held = sum(answered.map(({ figures }) => figures.streams_held));
  samples.push({ at: now, held, cut: isUnbroken ? sum(rises) : 0, isUnbroken });
  cutBefore = cutNow;
  while (samples[0].at < now - SPAN) samples.shift();
}

function roundedUp(most) {
  const step = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return Math.max(4, [1, 2, 4, 6, 8, 10].find((times) => times * step >= most) * step);
}

function plot(title, key, draw) {
  const now = samples.at(-1).at;
  const span = Math.max(SHORTEST_SPAN, now - samples[0].at);
  const top = roundedUp(Math.max(...samples.map((one) => one[key])));
  const points = samples.map((one) => ({ ...one, x: WIDTH * (1 - (now - one.at) / span), y: HEIGHT * (1 - one[key] / top) }));
  const grid = h("path.grid", { d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`).join("") });
  const label = `${title}: ${number(samples.at(-1)[key])} at the last reading`;
  const svg = h("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": label }, grid, draw(points, span));
  const scale = h("div.scale", [top, top / 2, 0].map((tick) => h("span", number(tick))));
  const times = h("div.times.row.spread", h("span", `${Math.round(span / 60_000)} min ago`), h("span", "now"));
  return h("section.card.stack", h("h2", title), h("div.plot", scale, svg, times));
}

function line(points) {
  const runs = [];
  for (const point of points) {
    if (!point.isUnbroken || !runs.length) runs.push([]);
    runs.at(-1).push(point);
  }
  const outline = (run) => `M${run.map(({ x, y }) => `${x} ${y}`).join("L")}h0.1`;
  const area = (run) => `${outline(run)}V${HEIGHT}H${run[0].x}z`;
  return [h("path.area", { d: runs.map(area).join("") }), h("path.line", { d: runs.map(outline).join("") })];
}

function bars(points, span) {
  const width = (WIDTH * 1400) / span;
  return h("path.bars", { d: points.map(({ x, y }) => `M${x} ${HEIGHT}V${y}h${-width}V${HEIGHT}z`).join("") });
}

export const plots = () => [plot("Streams held", "held", line), plot("Streams cut", "cut", bars)];
