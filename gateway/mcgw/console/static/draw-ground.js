// What lies under the units: the grid, the scale and agreed areas.

import { project } from "./mercator.js";
import { degrees, distance } from "./words.js";

/** The largest of 1, 2, 5, 10, 20 and so on that is at most `limit`. */
function roundNumber(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * [5, 2, 1].find((factor) => factor * power <= limit * (1 + 1e-9));
}

function* lines(from, to, pixels) {
  const step = roundNumber(((to - from) / pixels) * 220);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  for (let index = Math.ceil(from / step); index * step <= to; index++) yield [index * step, digits];
}

export function drawGrid(context, view, theme) {
  const [north, west] = view.placeAt(0, 0);
  const [south, east] = view.placeAt(view.width, view.height);
  context.font = `11px ${theme.font}`;
  for (const [longitude, digits] of lines(west, east, view.width)) {
    const x = Math.round(((longitude - west) / (east - west)) * view.width);
    context.fillStyle = theme.grid;
    context.fillRect(x, 0, 1, view.height);
    context.fillStyle = theme.quiet;
    const wrapped = longitude - 360 * Math.round(longitude / 360);
    context.fillText(degrees(wrapped, "E", "W", digits), x + 4, view.height - 6);
  }
  for (const [latitude, digits] of lines(Math.max(south, -85), Math.min(north, 85), view.height)) {
    const y = Math.round(view.y(project([latitude, 0])[1]));
    context.fillStyle = theme.grid;
    context.fillRect(0, y, view.width, 1);
    context.fillStyle = theme.quiet;
    // The corners hold the title and the scale.
    if (y > 60 && y < view.height - 50) context.fillText(degrees(latitude, "N", "S", digits), 6, y - 4);
  }
}

export function drawScale(context, view, theme) {
  const perMetre = view.pixelsPerMetre(view.placeAt(0, view.height / 2)[0]);
  const metres = roundNumber(130 / perMetre);
  const [left, base, length] = [12, view.height - 26, Math.round(metres * perMetre)];
  context.fillStyle = theme.text;
  context.fillRect(left, base, length, 2);
  context.fillRect(left, base - 5, 2, 5);
  context.fillRect(left + length - 2, base - 5, 2, 5);
  context.font = `12px ${theme.font}`;
  context.fillText(distance(metres), left + 7, base - 5);
}

/** A GeoJSON Polygon or MultiPolygon as rings of world points. */
export function ringsOf(geometry) {
  const polygons = geometry.type === "Polygon" ? [geometry.coordinates] : geometry.coordinates;
  return polygons.flat().map((ring) => {
    // An edge is straight in degrees, which on this map is a curve; and it takes the short way.
    const points = [];
    ring.forEach(([longitude, latitude], index) => {
      const [fromLongitude, fromLatitude] = ring[Math.max(0, index - 1)];
      let east = longitude - fromLongitude;
      if (Math.abs(east) !== 360) east -= 360 * Math.round(east / 360);
      const north = latitude - fromLatitude;
      const parts = Math.max(1, Math.min(64, Math.ceil(Math.hypot(east, north) * 20)));
      for (let part = 1; part <= parts; part++) {
        points.push(project([fromLatitude + (north * part) / parts, fromLongitude + (east * part) / parts]));
      }
    });
    return points;
  });
}

export function drawArea(context, view, theme, { name, rings }) {
  context.save();
  context.beginPath();
  for (const ring of rings) {
    view.trace(context, ring);
    context.closePath();
  }
  context.fillStyle = context.strokeStyle = theme.area;
  context.lineWidth = 1.5;
  context.setLineDash([7, 5]);
  context.stroke();
  // The name goes by the highest corner that is clear of the map's title.
  const corners = rings[0].map(([x, y]) => [view.x(x), view.y(y)]).filter(([x, y]) => x > 0 && x < view.width && y > 62);
  const [corner] = corners.sort((a, b) => a[1] - b[1] || a[0] - b[0]);
  context.font = `12px ${theme.font}`;
  if (corner) context.fillText(name, corner[0] + 4, corner[1] - 6);
  context.globalAlpha = 0.06;
  context.fill("evenodd");
  context.restore();
}
