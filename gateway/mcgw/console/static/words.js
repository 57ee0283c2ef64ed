// Numbers, times and states as an operator reads them.

const numbers = new Intl.NumberFormat("en");
const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const zonedClock = new Intl.DateTimeFormat("en-GB", { timeStyle: "long" });
const calendar = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "short" });

export const count = (number) => numbers.format(number);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const timeOfDay = (seconds) => clock.format(seconds * 1000);
export const timeWithZone = (seconds) => zonedClock.format(seconds * 1000);
export const date = (seconds) => calendar.format(seconds * 1000);
export const sentence = (text) => text.replace(/^./, (first) => first.toUpperCase()).replace(/\.?$/, ".");
export const withoutScheme = (id) => id.slice(id.indexOf(":") + 1);

export function span(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.floor(whole / 60)} min`;
  if (whole < 172800) return `${Math.floor(whole / 3600)} h`;
  return `${count(Math.floor(whole / 86400))} days`;
}

export function distance(metres) {
  return metres < 1000 ? `${Math.round(metres)} m` : `${count(Math.round(metres / 100) / 10)} km`;
}

export function degrees(value, positive, negative, digits) {
  return `${Math.abs(value).toFixed(digits)}° ${value < 0 ? negative : positive}`;
}

export const position = ([latitude, longitude]) =>
  `${degrees(latitude, "N", "S", 5)}, ${degrees(longitude, "E", "W", 5)}`;

const STATES = {
  ok: "Live",
  old: "Not current",
  none: "No position",
  link_lost: "Link lost",
  interrupted: "Interrupted",
  pending: "No answer yet",
  restricted: "Restricted by the user",
  withheld: "Withheld by terms",
  unknown_target: "Unknown user",
  left: "Left the alias or group",
};

/** Why a radio's emergency and link are not known. It must never read as an end. */
export const unknown = (cause) => (cause === "gap" ? "State unknown after a gap" : "No longer shared: state unknown");

/** A result of the contract, or a unit's condition. */
export const state = (word) => STATES[word] ?? sentence(word.replaceAll("_", " ")).slice(0, -1);
