// The map of all units, with their list and the chosen one's details.

import { now } from "./api.js";
import { Chart } from "./chart.js";
import { byId, definitions, el, set, update } from "./dom.js";
import { WindowedList, leadInto } from "./list.js";
import * as words from "./words.js";

const SCOPES = {
  all: () => true,
  own: (unit) => unit.user.own,
  partners: (unit) => !unit.user.own,
  attention: (unit) => unit.condition !== "ok" || Boolean(unit.radio.unknown),
};

function statusOf(unit) {
  if (unit.radio.emergency) return [["EMERGENCY", ...unit.caveats, unit.interrupted && "Interrupted"].filter(Boolean).join(" · "), "bad"];
  if (unit.unresolved) return ["EMERGENCY? State unknown", "warning"];
  if (unit.radio.unknown && unit.user.state === "ok") return ["State unknown", "warning"];
  return [words.state(unit.condition), unit.mark === "interrupted" ? "warning" : "aside"];
}

/** What became of an emergency that is not known to stand. */
function pastEmergency({ radio, unresolved }, when) {
  if (unresolved) return words.unknown(radio.unknown);
  if (radio.emergency || radio.emergency_time === undefined) return false;
  return `${radio.ended ? "Ended" : "Last"} at ${when(radio.emergency_time)}`;
}

function fillRow(row, unit) {
  const [mark, id, age, label, status] = row.children;
  set(mark, "", `mark ${unit.mark}`);
  set(id, words.withoutScheme(unit.user.id));
  set(age, unit.point ? words.span(now() - unit.radio.time) : "");
  set(label, unit.label || unit.user.aliases.map(words.withoutScheme).join(", "));
  set(status, ...statusOf(unit));
}

function detailsOf(unit) {
  const { radio, user } = unit;
  const known = (value, spell) => value !== undefined && spell(value);
  const when = (time) => `${words.timeOfDay(time)}, ${words.span(now() - time)} ago`;
  const facts = {
    Status: statusOf(unit)[0],
    Label: unit.label,
    Aliases: user.aliases.join(", "),
    Position: known(radio.at, words.position),
    Measured: known(radio.time, when),
    Accuracy: known(radio.accuracy, (metres) => `within ${words.distance(metres)}`),
    Coarsened: known(radio.precision, (metres) => `to a cell of ${words.distance(metres)}`),
    Speed: known(radio.speed, (speed) => `${Math.round(speed * 3.6)} km/h`),
    Bearing: known(radio.bearing, (bearing) => `${Math.round(bearing)}°`),
    Altitude: known(radio.altitude, (metres) => `${Math.round(metres)} m`),
    Emergency: pastEmergency(unit, when),
    Missed: known(user.skipped, (skipped) => (skipped ? words.plural(skipped, "report") : "possibly some reports")),
  };
  return definitions(Object.entries(facts));
}

export class MapView {
  #chosen = null;
  #shown = [];

  constructor(live, settings) {
    this.live = live;
    this.filter = byId("unit-filter");
    this.scope = byId("unit-scope");
    this.chart = new Chart(byId("live-map"), {
      tiles: settings.tiles,
      onPick: (unit) => this.#choose(unit),
      onFit: () => this.fit(),
    });
    this.list = new WindowedList(byId("unit-list"), {
      rowHeight: 46,
      build: () => el("div.unit", el("i"), el("span"), el("span.aside"), el("span.aside"), el("span")),
      fill: fillRow,
      onChoose: (unit) => this.#choose(unit),
      onOpen: (unit) => this.open(unit),
    });
    this.filter.oninput = this.scope.oninput = () => this.render();
    leadInto(this.filter, this.list);
  }

  render() {
    const { picture, cutOff } = this.live;
    const wanted = this.filter.value.trim().toLowerCase();
    const inScope = SCOPES[this.scope.value];
    const matches = (unit) => !wanted || `${unit.key} ${unit.user.aliases}`.toLowerCase().includes(wanted);
    // No filter hides an emergency, nor one that may still stand.
    const urgent = (unit) => unit.radio.emergency || unit.unresolved;
    const emergencies = picture.units.filter(urgent);
    const others = picture.units.filter((unit) => !urgent(unit) && inScope(unit) && matches(unit));
    const [first, last] = [true, false].map((match) => emergencies.filter((unit) => matches(unit) === match));
    const units = (this.#shown = [...first, ...others, ...last]);
    const chosen = (this.#chosen = picture.find(this.#chosen));

    const total = words.plural(picture.units.length, "unit");
    const live = words.count(units.filter((unit) => unit.condition === "ok").length);
    const some = units.length < picture.units.length ? `${words.count(units.length)} of ` : "";
    set(byId("unit-count"), `${some}${total} · ${live} live`);
    const detail = byId("unit-detail");
    detail.hidden = !chosen;
    if (chosen) {
      set(detail.firstChild, chosen.user.id);
      update(detail.lastChild, detailsOf(chosen));
    }
    this.list.show(units, chosen);
    const warning = cutOff && "Not live: these are the last known positions";
    this.chart.show({ units, chosen, now: now(), warning, empty: "No positions to show" });
    if (!this.chart.aimed) this.fit();
  }

  fit() {
    this.chart.fit(this.#shown);
  }

  open(unit) {
    if (!this.#shown.includes(unit)) [this.filter.value, this.scope.value] = ["", "all"];
    this.#choose(unit);
    this.chart.follow();
  }

  release() {
    this.#choose(null);
  }

  #choose(unit) {
    this.#chosen = unit;
    this.render();
    this.list.reveal();
  }
}
