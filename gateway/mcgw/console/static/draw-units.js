// Units on the canvas. In a crowd, only emergencies and the chosen unit keep their detail.

import { project } from "./mercator.js";
import { stamp } from "./symbols.js";
import { span, state } from "./words.js";

/** With more units than this in view, trails, circles and names would hide them. */
export const CROWD = 200;
const MARGIN = 30;
const LONGEST_NAME = 30;
const LONGEST_LABEL = 16;

const shortened = (text, length) => (text.length > length ? `${text.slice(0, length)}…` : text);

const colourOf = (theme, mark) => theme[{ interrupted: "warning", old: "quiet", withheld: "quiet" }[mark] ?? mark];

/** Draws the scene's units, and returns those in view as `{unit, mark, x, y}`. */
export function drawUnits(context, view, theme, scene) {
  const placed = [];
  for (const unit of scene.units) {
    if (!unit.point) continue;
    const x = view.x(unit.point[0]);
    const y = view.y(unit.point[1]);
    if (x > -MARGIN && y > -MARGIN && x < view.width + MARGIN && y < view.height + MARGIN) {
      placed.push({ unit, mark: scene.markOf?.(unit) ?? unit.mark, x, y });
    }
  }
  const crowded = placed.length > CROWD;
  const chosen = placed.filter(({ unit }) => unit === scene.chosen);
  const emergencies = placed.filter(({ mark }) => mark === "emergency");
  const routine = placed.filter(({ mark }) => mark !== "emergency");
  const detailed = [...new Set([...chosen, ...emergencies.slice(0, CROWD), ...(crowded ? [] : routine)])];

  drawCells(context, view, theme, scene.cells ?? scene.units);
  for (const each of detailed) drawSurroundings(context, view, colourOf(theme, each.mark), each);
  stamp(context, theme, routine, crowded ? 0.55 : 1);
  if (crowded) {
    clearAround(context, detailed);
    stamp(context, theme, chosen);
  }
  stamp(context, theme, chosen.map((each) => ({ ...each, mark: "chosen" })));
  stamp(context, theme, emergencies);
  drawNames(context, view, theme, detailed, { ...scene, crowded });
  return placed;
}

/** Fades the crowd around each of these, so that they stand out of it. */
function clearAround(context, placed) {
  context.save();
  Object.assign(context, { globalCompositeOperation: "destination-out", globalAlpha: 0.8 });
  for (const { x, y, mark } of placed) {
    context.beginPath();
    context.arc(x, y, mark === "emergency" ? 24 : 15, 0, 2 * Math.PI);
    context.fill();
  }
  context.restore();
}

/** Each cell once, however many units share it, and even if its centre is out of view. */
function drawCells(context, view, theme, units) {
  const drawn = new Set();
  context.save();
  context.fillStyle = context.strokeStyle = theme.partner;
  for (const { radio: { cell } } of units) {
    if (!cell || drawn.has(cell[0] * 1000 + cell[1])) continue;
    drawn.add(cell[0] * 1000 + cell[1]);
    const [west, north] = project([cell[2], cell[1]]);
    const [east, south] = project([cell[0], cell[3]]);
    const box = [view.x(west), view.y(north), (east - west) * view.scale, (south - north) * view.scale];
    if (box[2] < 6 || box[0] > view.width || box[1] > view.height || box[0] < -box[2] || box[1] < -box[3]) continue;
    context.globalAlpha = 0.1;
    context.fillRect(...box);
    context.globalAlpha = 0.8;
    context.strokeRect(...box);
  }
  context.restore();
}

/** The trail, the accuracy circle and the heading. */
function drawSurroundings(context, view, colour, { unit, x, y }) {
  const { accuracy, at, bearing, cell, speed } = unit.radio;
  context.save();
  Object.assign(context, { fillStyle: colour, strokeStyle: colour, lineJoin: "round", lineWidth: 2 });
  const points = cell ? [] : [...unit.trail, unit.point]; // nobody travels from centre to centre
  const third = Math.ceil((points.length - 1) / 3);
  [0.25, 0.45, 0.7].forEach((alpha, part) => {
    const end = points.length - (2 - part) * third;
    context.globalAlpha = alpha;
    context.beginPath();
    view.trace(context, points.slice(Math.max(0, end - third - 1), Math.max(0, end)));
    context.stroke();
  });
  const radius = Math.min((accuracy ?? 0) * view.pixelsPerMetre(at[0]), 1e5);
  if (radius > 7 && !cell) {
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(context, { globalAlpha: 0.45, lineWidth: 1 });
    context.stroke();
    context.globalAlpha = 0.09;
    context.fill();
  }
  if (bearing !== undefined && speed !== 0 && unit.condition === "ok") {
    context.globalAlpha = 1;
    context.translate(x, y);
    context.rotate((bearing * Math.PI) / 180);
    context.beginPath();
    for (const [across, ahead] of [[0, -14], [4, -8], [-4, -8]]) context.lineTo(across, ahead);
    context.fill();
  }
  context.restore();
}

/** Most important first: a name that finds no free place beside its unit is left out. */
function drawNames(context, view, theme, placed, { now, withholds, unlabelled, crowded }) {
  const taken = placed.map(({ x, y }) => ({ left: x - 6, top: y - 6, width: 12, height: 12 }));
  const free = (a) => !taken.some((b) =>
    a.left < b.left + b.width && b.left < a.left + a.width && a.top < b.top + b.height && b.top < a.top + a.height);
  context.save();
  Object.assign(context, { strokeStyle: theme.ground, lineWidth: 3, lineJoin: "round" });
  for (const [index, { unit, mark, x, y }] of placed.entries()) {
    const name = shortened(unit.name, LONGEST_NAME);
    const note = [
      mark === "emergency" && "EMERGENCY",
      unit.unresolved && "EMERGENCY? State unknown",
      withholds?.(unit) && "Withheld",
      unit.condition !== "ok" && state(unit.condition),
      span(now - unit.radio.time),
      !unlabelled && shortened(unit.label, LONGEST_LABEL), // last, so that it cannot pass for a state
    ].filter(Boolean).join(" · ");
    const noteFont = `${mark === "emergency" ? 700 : 400} 11px ${theme.font}`;
    context.font = noteFont;
    const noteWidth = context.measureText(note).width;
    context.font = `600 12px ${theme.font}`;
    const width = Math.max(context.measureText(name).width, noteWidth);
    const gap = mark === "emergency" ? 24 : 15;
    const places = [[x + gap, y - 13], [x - gap - width, y - 13], [x - width / 2, y + gap], [x - width / 2, y - gap - 27]]
      .map(([left, top]) => ({ left, top, width, height: 27 }));
    const fits = (place) => place.left >= 0 && place.left + width <= view.width && free(place);
    const box = places.find(fits) ?? (index === 0 || mark === "emergency" ? places[0] : null);
    if (!box) continue;
    taken.push(box);
    if (crowded) context.clearRect(box.left - 3, box.top - 2, box.width + 6, box.height + 4);
    const side = places.indexOf(box);
    context.textAlign = ["left", "right"][side] ?? "center";
    const anchor = [x + gap, x - gap][side] ?? x;
    write(context, name, anchor, box.top + 11, theme.text);
    context.font = noteFont;
    write(context, note, anchor, box.top + 24, mark === "own" || mark === "partner" ? theme.quiet : colourOf(theme, mark));
  }
  context.restore();
}

function write(context, text, x, y, colour) {
  context.strokeText(text, x, y);
  context.fillStyle = colour;
  context.fillText(text, x, y);
}
