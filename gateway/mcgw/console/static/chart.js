// One map. Leaflet pans, zooms and fetches tiles; everything else is drawn on one canvas above it.

import "./trusted.js";
import * as L from "./leaflet.esm.js";
import { el, set } from "./dom.js";
import { drawArea, drawGrid, drawScale } from "./draw-ground.js";
import { CROWD, drawUnits } from "./draw-units.js";
import { Viewport, nearest, project, unproject } from "./mercator.js";

const CLOSE_ZOOM = 16;
const PICK_PIXELS = 16;
const COLOURS = ["ground", "grid", "text", "quiet", "own", "partner", "area", "warning", "emergency", "font"];

function readTheme() {
  const style = getComputedStyle(document.documentElement);
  return Object.fromEntries(COLOURS.map((name) => [name, style.getPropertyValue(`--${name}`)]));
}

let theme = readTheme();
matchMedia("(prefers-color-scheme: light)").addEventListener("change", () => (theme = readTheme()));

/** The corners of a unit's cell, or else its position. */
function extentOf({ point, radio: { cell } }) {
  if (cell) return [project(cell.slice(0, 2)), project(cell.slice(2))];
  return point ? [point] : [];
}

export class Chart {
  /** Whether the view has been chosen, by a fit or by the operator. */
  aimed = false;
  #scene = { units: [] };
  #placed = [];
  #pending = false;
  #following = false;

  /** `onPick` gets the unit that was clicked, or null; `onFit` is the Fit button. */
  constructor(container, { tiles, onPick, onFit }) {
    this.map = L.map(container, {
      center: [30, 0],
      zoom: 2,
      minZoom: 2,
      maxZoom: 20,
      zoomSnap: 0.25,
      zoomAnimation: false,
      fadeAnimation: false,
      zoomControl: false,
      attributionControl: false,
      trackResize: false,
    });
    container.role = "application";
    this.canvas = container.appendChild(el("canvas"));
    this.note = el("p.map-note");
    container.after(this.#buttons(onFit), this.note);
    this.tiled = false;
    if (tiles) this.#addTiles(container, tiles);
    this.map.on("move", () => this.#redraw());
    this.map.on("dragstart keydown", () => (this.#following = false));
    this.map.on("click", ({ containerPoint }) => onPick(this.#unitAt(containerPoint)));
    new ResizeObserver(() => this.#resize()).observe(container);
  }

  /** Keeps two charts on the same view. */
  static join(first, second) {
    let moving = false;
    for (const [from, to] of [[first, second], [second, first]]) {
      from.map.on("dragstart keydown", () => (to.#following = false));
      from.map.on("move", () => {
        if (moving) return;
        moving = true;
        to.map.setView(from.map.getCenter(), from.map.getZoom(), { reset: true });
        moving = false;
      });
    }
  }

  /**
   * `scene` has `units` and `now`, and may have `chosen`, `areas`, `cells` (units whose cells are
   * drawn), `markOf(unit)`, `withholds(unit)`, `unlabelled`, and a `warning` or an `empty` text to
   * show over the map.
   */
  show(scene) {
    if (scene.chosen?.key !== this.#scene.chosen?.key) this.#following = false;
    this.#scene = scene;
    if (this.#following && scene.chosen?.point) {
      this.map.panInside(this.#near(scene.chosen.point), { padding: [90, 90], animate: false });
    }
    this.#redraw();
  }

  /** Shows all of these units and world points, the short way round the globe. */
  fit(units, more = []) {
    const points = [...units.flatMap(extentOf), ...more];
    if (!points.length) return;
    const bounds = L.latLngBounds(points.map(([x, y]) => unproject([nearest(x, points[0][0]), y])));
    this.#resize();
    const padding = { paddingTopLeft: [70, 65], paddingBottomRight: [70, 65] };
    this.map.fitBounds(bounds, { ...padding, maxZoom: CLOSE_ZOOM, animate: false });
    this.aimed = true;
    this.#following = false;
  }

  /** Goes to the chosen unit, and keeps it in view until the operator moves the map. */
  follow(zoom = Math.max(this.map.getZoom(), CLOSE_ZOOM)) {
    const point = this.#scene.chosen?.point;
    if (!point) return;
    this.#resize();
    this.map.setView(this.#near(point), zoom, { animate: false });
    this.aimed = this.#following = true;
  }

  #near([x, y]) {
    return unproject([nearest(x, this.map.getCenter().lng / 360 + 0.5), y]);
  }

  #buttons(onFit) {
    const button = (text, ariaLabel, onclick) => Object.assign(el("button", text), { ariaLabel, title: ariaLabel, onclick });
    return el(
      "div.map-buttons",
      button("−", "Zoom out", () => this.map.zoomOut()),
      button("+", "Zoom in", () => this.map.zoomIn()),
      button("Fit", "Fit the map to the units", onFit),
    );
  }

  #addTiles(container, { url, attribution }) {
    // Public tile servers want a Referer. This one names the origin alone, never the token.
    const layer = L.tileLayer(url, { maxNativeZoom: 19, maxZoom: 20, referrerPolicy: "origin" });
    layer.on("tileload tileerror", ({ type }) => (this.tiled = type === "tileload")).addTo(this.map);
    if (attribution) container.after(el("p.attribution", attribution));
  }

  #resize() {
    if (this.canvas.clientWidth) this.map.invalidateSize({ animate: false });
    this.#redraw();
  }

  #unitAt({ x, y }) {
    let [best, least] = [null, PICK_PIXELS];
    for (const each of this.#placed) {
      const away = Math.hypot(each.x - x, each.y - y);
      if (away < least) [best, least] = [each.unit, away];
    }
    return best;
  }

  #redraw() {
    if (this.#pending) return;
    this.#pending = true;
    requestAnimationFrame(() => {
      this.#pending = false;
      if (this.canvas.clientWidth && this.canvas.clientHeight) this.#draw();
    });
  }

  #draw() {
    const { canvas, map } = this;
    const scene = this.#scene;
    const { lat, lng } = map.getCenter();
    const view = new Viewport([lat, lng], map.getZoom(), canvas.clientWidth, canvas.clientHeight);
    const [width, height] = [view.width, view.height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, view.width, view.height);
    if (!this.tiled) drawGrid(context, view, theme);
    for (const area of scene.areas ?? []) drawArea(context, view, theme, area);
    this.#placed = drawUnits(context, view, theme, scene);
    drawScale(context, view, theme);
    set(this.note, scene.warning || this.#hint(), scene.warning ? "map-note warning" : "map-note");
  }

  #hint() {
    if (this.#placed.length > CROWD) return "Zoom in for names, trails and accuracy";
    if (this.#placed.length) return "";
    return this.#scene.units.some((unit) => unit.point) ? "No unit is in view: press F" : (this.#scene.empty ?? "");
  }
}
