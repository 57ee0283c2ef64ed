// The strip that names every emergency, whichever view is open.

import { now } from "./api.js";
import { byId, el, update } from "./dom.js";
import * as words from "./words.js";

/** An emergency that is over stays named for this long, so that a short one is not missed. */
const RECENT_SECONDS = 300;
const MOST_BUTTONS = 3;

function notesOf(unit) {
  const { emergency, ended, unknown, emergency_time: time } = unit.radio;
  if (emergency) return unit.caveats;
  if (unit.unresolved) return [words.unknown(unknown).toLowerCase()];
  return [`${ended ? "ended" : "last"} at ${words.timeOfDay(time)}`];
}

export class Emergencies {
  /** Those that stand, newest first, then those whose state is unknown, and then the recent ones. */
  #units = [];
  /** When this page first saw each one that stands. */
  #onsets = new Map();
  #last = null;
  standing = 0;

  constructor(live, onOpen) {
    Object.assign(this, { live, onOpen, strip: byId("emergencies") });
  }

  render() {
    const { units } = this.live.picture;
    const time = now();
    const standing = units.filter(({ radio }) => radio.emergency);
    if (standing.some(({ key }) => !this.#onsets.has(key))) this.#last = null; // the next is the new one
    this.#onsets = new Map(standing.map(({ key }) => [key, this.#onsets.get(key) ?? time]));
    standing.sort((a, b) => this.#onsets.get(b.key) - this.#onsets.get(a.key));
    const unresolved = units.filter((unit) => unit.unresolved);
    const recent = units.filter(({ radio, unresolved }) => !radio.emergency && !unresolved && radio.alarm_time > time - RECENT_SECONDS);
    this.#units = [...standing, ...unresolved, ...recent];
    this.standing = standing.length;
    const calm = unresolved.length ? "△ Emergency, state unknown" : "Recent emergencies";
    const title = standing.length > 1 ? `▲ ${words.count(standing.length)} EMERGENCIES` : standing.length ? "▲ EMERGENCY" : calm;
    const more = this.#units.length - MOST_BUTTONS;
    this.strip.classList.toggle("active", standing.length > 0);
    update(this.strip, !this.#units.length ? [] : [
      el("strong", title),
      ...this.#units.slice(0, MOST_BUTTONS).map((unit) => this.#button(unit)),
      el("span", more > 0 && `and ${words.count(more)} more`),
      el("span.hint", "Press ", el("kbd", "e"), this.#units.length > 1 ? " for the next" : " to go there"),
    ]);
  }

  openNext() {
    const index = this.#units.indexOf(this.live.picture.find(this.#last));
    this.#last = this.#units[(index + 1) % this.#units.length];
    if (this.#last) this.onOpen(this.#last);
  }

  #button(unit) {
    const text = [words.withoutScheme(unit.user.id), ...notesOf(unit)].join(" · ");
    const button = el(unit.radio.emergency || unit.unresolved ? "button" : "button.ended", text, unit.label && " · ", unit.label && el("bdi", unit.label));
    button.onclick = () => this.onOpen(this.live.picture.find(unit));
    return button;
  }
}
