// Web Mercator on a square of side 1. A position is projected once, and each frame only scales it.

const RADIANS = Math.PI / 180;
const EQUATOR_METRES = 40075016.686;
const MAX_LATITUDE = 85.0511;

export function project([latitude, longitude]) {
  const bounded = Math.max(-MAX_LATITUDE, Math.min(MAX_LATITUDE, latitude));
  return [longitude / 360 + 0.5, 0.5 - Math.atanh(Math.sin(bounded * RADIANS)) / (2 * Math.PI)];
}

export function unproject([x, y]) {
  return [Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) / RADIANS, (x - 0.5) * 360];
}

/** The copy of `x`, among those of the repeating world, that is nearest to `near`. */
export const nearest = (x, near) => x + Math.round(near - x);

/** The part of the world that a canvas shows. */
export class Viewport {
  constructor(centre, zoom, width, height) {
    [this.centreX, this.centreY] = project(centre);
    Object.assign(this, { width, height, scale: 256 * 2 ** zoom });
  }

  /** `near` keeps the corners of one shape together across the antimeridian. */
  x(worldX, near = this.centreX) {
    return (nearest(worldX, near) - this.centreX) * this.scale + this.width / 2;
  }

  y(worldY) {
    return (worldY - this.centreY) * this.scale + this.height / 2;
  }

  /** [latitude, longitude] at a pixel. */
  placeAt(x, y) {
    return unproject([
      this.centreX + (x - this.width / 2) / this.scale,
      this.centreY + (y - this.height / 2) / this.scale,
    ]);
  }

  pixelsPerMetre(latitude) {
    return this.scale / (EQUATOR_METRES * Math.cos(latitude * RADIANS));
  }

  /** Adds a line through world points to the context's path. */
  trace(context, points) {
    let near = this.centreX;
    points.forEach(([x, y], index) => {
      near = nearest(x, near);
      context[index ? "lineTo" : "moveTo"](this.x(x, near), this.y(y));
    });
  }
}
