// The map's symbols. Each is drawn once and then stamped, which is what keeps thousands cheap.

function disc(context, radius) {
  context.beginPath();
  context.arc(0, 0, radius, 0, 2 * Math.PI);
}

function polygon(context, ...corners) {
  context.beginPath();
  for (const [x, y] of corners) context.lineTo(x, y);
  context.closePath();
}

function paint(context, fill, stroke, width = 1.5) {
  Object.assign(context, { strokeStyle: stroke, lineWidth: width, lineJoin: "round" });
  if (fill) {
    context.fillStyle = fill;
    context.fill();
  }
  context.stroke();
}

function cross(context, colour, width) {
  for (const x of [-5, 5]) {
    polygon(context, [x, -5], [-x, 5]);
    paint(context, null, colour, width);
  }
}

/** Each symbol's side in pixels, and how to draw it around the origin. */
const SYMBOLS = {
  own: [16, (context, theme) => {
    disc(context, 6);
    paint(context, theme.own, theme.ground);
  }],
  partner: [18, (context, theme) => {
    polygon(context, [0, -7.5], [7.5, 0], [0, 7.5], [-7.5, 0]);
    paint(context, theme.partner, theme.ground);
  }],
  old: [14, (context, theme) => {
    disc(context, 5);
    paint(context, theme.ground, theme.quiet);
  }],
  withheld: [16, (context, theme) => {
    disc(context, 6);
    paint(context, theme.ground, theme.quiet);
    polygon(context, [-4, 4], [4, -4]);
    context.stroke();
  }],
  interrupted: [16, (context, theme) => {
    cross(context, theme.ground, 5);
    cross(context, theme.warning, 2.5);
  }],
  emergency: [44, (context, theme) => {
    disc(context, 19);
    paint(context, null, theme.emergency, 2);
    polygon(context, [0, -14], [13, 9], [-13, 9]);
    paint(context, theme.emergency, theme.text);
    context.fillStyle = theme.ground;
    context.fillRect(-1.25, -6, 2.5, 8);
    context.fillRect(-1.25, 4, 2.5, 2.5);
  }],
  chosen: [30, (context, theme) => {
    disc(context, 12);
    paint(context, null, theme.text, 2);
  }],
};

const made = new WeakMap();

function image(theme, name, scale) {
  if (!made.has(theme)) made.set(theme, {});
  const sizes = (made.get(theme)[name] ??= new Map());
  if (!sizes.has(scale)) {
    const [side, draw] = SYMBOLS[name];
    const canvas = document.createElement("canvas");
    canvas.width = canvas.height = Math.ceil(side * scale);
    const context = canvas.getContext("2d");
    context.setTransform(scale, 0, 0, scale, canvas.width / 2, canvas.width / 2);
    draw(context, theme);
    sizes.set(scale, canvas);
  }
  return sizes.get(scale);
}

/** Stamps each `{mark, x, y}` on whole device pixels, so that nothing is resampled. */
export function stamp(context, theme, placed, size = 1) {
  const ratio = devicePixelRatio;
  context.save();
  context.resetTransform();
  for (const { mark, x, y } of placed) {
    const symbol = image(theme, mark, size * ratio);
    const half = symbol.width / 2;
    context.drawImage(symbol, Math.round(x * ratio - half), Math.round(y * ratio - half));
  }
  context.restore();
}
