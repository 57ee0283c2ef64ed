// The page's copy of a picture (console/picture.py). A unit is one radio of one user.

import { project } from "./mercator.js";
import { withoutScheme } from "./words.js";

/** A position older than this is drawn as not current. */
const OLD_SECONDS = 120;

const collator = new Intl.Collator("en", { numeric: true });
const inOrder = (a, b) =>
  b.user.own - a.user.own || collator.compare(a.user.id, b.user.id) || collator.compare(a.label, b.label);

class Unit {
  constructor(user, label) {
    this.user = user;
    this.label = label;
    this.key = `${user.id} ${label}`;
    this.name = user.own ? withoutScheme(user.id).split("@")[0] : withoutScheme(user.id);
    /** What the server last said of the radio; empty for a user who has never reported. */
    this.radio = {};
    /** [x, y] on the world's square, or null without a position. */
    this.point = null;
    this.trail = [];
    /** "ok", "old", "none", "link_lost", or a result of the contract such as "interrupted". */
    this.condition = "none";
  }

  /** Which symbol stands for it. */
  get mark() {
    if (this.radio.emergency) return "emergency";
    if (this.unresolved) return "interrupted";
    if (this.interrupted || this.condition === "link_lost") return "interrupted";
    if (this.condition === "ok") return this.user.own ? "own" : "partner";
    return this.point ? "old" : "none";
  }

  /** It was in an emergency when last told, and nobody will say whether it still is. */
  get unresolved() {
    return Boolean(this.radio.was_emergency);
  }

  /** In an emergency: what else an operator must know at a glance. */
  get caveats() {
    return [!this.point && "no fix", this.radio.link_lost && "link lost"].filter(Boolean);
  }

  get interrupted() {
    return this.condition === "interrupted" || this.condition === "pending";
  }
}

export class Picture {
  users = new Map();
  /** In order of ID, ours first. */
  units = [];
  collectives = [];
  full = false;

  constructor(trailPoints) {
    this.trailPoints = trailPoints;
  }

  apply({ reset, users, collectives, full }) {
    let reorder = reset;
    if (reset) this.users.clear();
    for (const told of users) reorder = this.#take(told) || reorder;
    if (reorder) this.units = [...this.users.values()].flatMap((user) => user.units).sort(inOrder);
    Object.assign(this, { collectives, full });
  }

  /** Works out each unit's condition. `cutOff`: nothing is getting through to this picture. */
  judge(now, cutOff) {
    for (const unit of this.units) {
      const { state } = unit.user;
      if (state !== "ok") unit.condition = state;
      else if (cutOff) unit.condition = "interrupted";
      else if (unit.radio.link_lost) unit.condition = "link_lost";
      else if (!unit.point) unit.condition = "none";
      else unit.condition = now - unit.radio.time > OLD_SECONDS ? "old" : "ok";
    }
  }

  /** The present form of a unit from an earlier frame, or else another radio of its user. */
  find(unit) {
    const units = this.users.get(unit?.user.id)?.units;
    return units?.find((each) => each.label === unit.label) ?? units?.[0] ?? null;
  }

  /** Returns whether the user's set of units changed. */
  #take({ id, own, state, radios, aliases = [], skipped }) {
    if (!this.users.has(id)) this.users.set(id, { id, own, units: [] });
    const user = Object.assign(this.users.get(id), { state, aliases, skipped });
    const before = user.units;
    user.units = (radios.length ? radios : [{ label: "" }]).map((radio) => {
      const unit = before.find((each) => each.label === radio.label) ?? new Unit(user, radio.label);
      unit.radio = radio;
      unit.point = radio.at ? project(radio.at) : null;
      for (const place of radio.trail ?? []) {
        if (unit.trail.push(project(place)) > this.trailPoints) unit.trail.shift();
      }
      return unit;
    });
    return user.units.length !== before.length || user.units.some((unit, i) => unit !== before[i]);
  }
}
