// View as partner: the true picture beside the partner's, and the rule behind each difference.

import { feed, now } from "./api.js";
import { Chart } from "./chart.js";
import { byId, definitions, el, set, setNotice, setOptions, update } from "./dom.js";
import { ringsOf } from "./draw-ground.js";
import { WindowedList, leadInto } from "./list.js";
import { Picture } from "./picture.js";
import * as words from "./words.js";

/** The states in which a partner's subscription still shows a position. */
const SHARED = ["ok", "interrupted", "pending"];
/** Fitting takes in an area that is within this share of the world's width: 20 km at the equator. */
const NEAR = 0.0005;

/** Each field of a message in protobuf's JSON form, as its name in words and its value. */
function fieldsOf(message) {
  return Object.entries(message).flatMap(([name, value]) => {
    const values = [value].flat();
    if (typeof values[0] === "object") return values.flatMap(fieldsOf);
    const text = name === "trigger" ? `${value}`.replace("TRIGGER_EVENT_", "") : values.join(", ");
    return [[name.replaceAll("_", " "), text]];
  });
}

/** One look, from "View" until the operator leaves. It is what the audit log records. */
class Look {
  verdicts = [];
  terms = new Map();
  areas = [];
  problem = "";
  fitted = false;
  /** The partner's ID of the chosen user, and the last report that the server had of that user. */
  chosenId = "";
  report = null;

  constructor(query, trailPoints, onChange) {
    this.query = query;
    this.picture = new Picture(trailPoints);
    const take = (frame) => {
      if (frame.picture) this.picture.apply(frame.picture);
      if (frame.explanation) this.#explain(frame.explanation);
      Object.assign(this, { problem: frame.problem, report: frame.report });
      if (frame.explanation || frame.problem) onChange();
    };
    const lose = () => (this.problem = "this page has lost the console");
    this.stop = feed("view", query, take, lose, () => this.chosenId);
  }

  #explain({ verdicts, grants }) {
    this.verdicts = verdicts.sort((a, b) => b.allowed - a.allowed || !a.external_id - !b.external_id);
    this.byInternalId = new Map(verdicts.map((verdict) => [verdict.internal_id, verdict]));
    this.terms = new Map(grants.map((grant) => [grant.rule, grant.terms.join("; ") || "no terms"]));
    this.areas = grants.filter((grant) => grant.area).map((grant) => ({ name: grant.rule, rings: ringsOf(grant.area) }));
  }

  /** The user as the partner's stream has it, if it has. */
  seen(verdict) {
    return verdict?.allowed ? this.picture.users.get(verdict.external_id) : undefined;
  }

  withholds(verdict) {
    return !verdict.allowed || !SHARED.includes(this.seen(verdict)?.state ?? "pending");
  }

  /** What the partner gets of a user: a kind to count it under, a text and its style. */
  outcome(verdict) {
    const user = this.seen(verdict);
    if (!verdict.allowed) return ["withheld", "Nothing: denied", "aside"];
    const unit = user?.units.find((each) => each.radio.emergency) ?? user?.units.find((each) => each.unresolved) ?? user?.units[0];
    if (unit?.unresolved) return [this.withholds(verdict) ? "withheld" : "unknown", `EMERGENCY? ${words.unknown(unit.radio.unknown)}`, "warning"];
    if (this.withholds(verdict)) return ["withheld", `Nothing: ${words.state(user.state).toLowerCase()}`, "aside"];
    if (!unit || unit.condition === "pending") return ["awaited", words.state("pending"), "aside"];
    if (unit.interrupted) return ["interrupted", words.state(unit.condition), "warning"];
    const { emergency, ended, link_lost: linkLost, precision, time } = unit.radio;
    const notes = emergency ? ["EMERGENCY", ...unit.caveats] : [linkLost && "Link lost"];
    if (unit.point) notes.push(precision ? `A cell of ${words.distance(precision)}` : "Exact position");
    else if (!emergency) notes.push(time === undefined ? "No report yet" : "No position");
    notes.push(time !== undefined && words.span(now() - time), ended && "emergency ended");
    const calm = time === undefined ? "aside" : "";
    return [precision ? "coarsened" : unit.point ? "exact" : "silent", notes.filter(Boolean).join(" · "), emergency ? "bad" : calm];
  }
}

export class PartnerView {
  #look = null;
  #chosenId = null;

  constructor(live, settings) {
    Object.assign(this, { live, settings, form: byId("partner-form"), filter: byId("verdict-filter") });
    const chart = (id, onPick) => new Chart(byId(id), { tiles: settings.tiles, onPick, onFit: () => this.fit() });
    const internalId = (unit) => this.#look?.verdicts.find((each) => each.external_id === unit?.user.id)?.internal_id;
    this.truth = chart("true-map", (unit) => this.#choose(unit?.user.id));
    this.seen = chart("seen-map", (unit) => this.#choose(internalId(unit)));
    Chart.join(this.truth, this.seen);
    this.list = new WindowedList(byId("verdict-list"), {
      rowHeight: 27,
      build: () => el("div.verdict", ...Array.from({ length: 5 }, () => el("span"))),
      fill: (row, verdict) => this.#fillRow(row, verdict),
      onChoose: (verdict) => this.#choose(verdict.internal_id),
      onOpen: (verdict) => this.#open(verdict),
    });
    this.filter.oninput = () => this.render();
    leadInto(this.filter, this.list);
    this.form.partner.onchange = () => this.#offerRequesters();
    this.form.onsubmit = (event) => {
      event.preventDefault();
      this.leave();
      const query = Object.fromEntries(new FormData(this.form));
      this.#look = new Look(query, settings.trail_points, () => this.render());
      this.render();
    };
  }

  leave() {
    this.#look?.stop();
    this.#look = null;
  }

  render() {
    const { live, form } = this;
    const look = this.#look;
    const before = form.partner.value;
    setOptions(form.partner, live.partnerNames);
    if (form.partner.value !== before) this.#offerRequesters();

    const problem = look && (look.problem || (live.gatewayLost ? "the gateway is out of reach" : ""));
    look?.picture.judge(now(), Boolean(problem));
    setNotice(byId("partner-problem"), "The partner's picture is not live.", problem && words.sentence(problem));
    const title = look && `What ${look.query.partner} gets, as ${look.query.requester.trim() || "its MC service server"}`;
    set(byId("seen-title"), title ?? "The partner's picture");
    set(byId("partner-summary"), look?.verdicts.length ? this.#summary() : "");

    const verdict = look?.byInternalId?.get(this.#chosenId);
    const wanted = this.filter.value.trim().toLowerCase();
    const matches = (each) => `${each.internal_id} ${each.external_id} ${each.rule} ${each.grants}`.toLowerCase().includes(wanted);
    this.list.show(wanted && look ? look.verdicts.filter(matches) : (look?.verdicts ?? []), verdict);
    this.#showReport(verdict);
    this.#showCharts(verdict, problem);
  }

  fit() {
    const shared = this.#theirs().find((unit) => unit.point)?.point;
    const near = ([x, y]) => shared && Math.hypot(x - shared[0], y - shared[1]) < NEAR;
    const outlines = this.#look?.areas.map(({ rings }) => rings[0]).filter((ring) => ring.every(near)) ?? [];
    this.truth.fit([...this.#ours(), ...this.#theirs()], outlines.flat());
  }

  release() {
    this.#choose(null);
  }

  #ours() {
    return this.live.picture.units.filter((unit) => unit.user.own);
  }

  #theirs() {
    return this.#look?.picture.units.filter((unit) => SHARED.includes(unit.user.state)) ?? [];
  }

  #showReport(verdict) {
    const look = this.#look;
    const panel = byId("seen-report");
    panel.hidden = !verdict;
    if (!verdict) return;
    look.chosenId = verdict.external_id;
    const report = !look.withholds(verdict) && look.report?.user === verdict.external_id && look.report;
    update(panel.children[1], report ? definitions(fieldsOf(report)) : []);
    set(panel.children[2], report ? "" : look.outcome(verdict)[1]);
  }

  #showCharts(verdict, problem) {
    const look = this.#look;
    const theirs = this.#theirs();
    const common = { now: now(), areas: look?.areas, cells: theirs };
    const withholds = (unit) => {
      const each = look?.byInternalId?.get(unit.user.id);
      return each && look.withholds(each);
    };
    this.truth.show({
      ...common,
      units: this.#ours(),
      chosen: this.live.picture.users.get(this.#chosenId)?.units[0],
      markOf: (unit) => (withholds(unit) && !unit.radio.emergency ? "withheld" : unit.mark),
      withholds,
      unlabelled: true,
      warning: this.live.cutOff && "Not live",
      empty: "No positions to show",
    });
    this.seen.show({
      ...common,
      units: theirs,
      chosen: look?.seen(verdict)?.units[0],
      markOf: (unit) => (unit.mark === "own" ? "partner" : unit.mark),
      warning: problem && "Not live",
      empty: !look ? "Choose a partner and a requester, then View" : look.verdicts.length ? "They get no position" : "Asking the gateway…",
    });
    const firstSight = look && !look.fitted && theirs.some((unit) => unit.point);
    if (firstSight) look.fitted = true;
    if (firstSight || !this.truth.aimed) this.fit();
  }

  #summary() {
    const counts = { exact: 0, coarsened: 0, withheld: 0, silent: 0, interrupted: 0, unknown: 0, awaited: 0 };
    for (const verdict of this.#look.verdicts) counts[this.#look.outcome(verdict)[0]]++;
    const parts = Object.entries(counts).filter(([, number]) => number);
    const spell = ([kind, number]) => `${words.count(number)} ${kind === "silent" ? "with no position" : kind}`;
    return `${words.plural(this.#look.verdicts.length, "user")}: ${parts.map(spell).join(", ")}`;
  }

  #fillRow(row, verdict) {
    const look = this.#look;
    if (!look) return;
    const [, text, style] = look.outcome(verdict);
    const rules = verdict.allowed && verdict.grants.length ? verdict.grants : [verdict.rule];
    const terms = verdict.allowed ? rules.map((rule) => look.terms.get(rule)).join(" | ") : "";
    const texts = [verdict.internal_id, verdict.external_id || "none", text, rules.join(" | "), terms];
    const styles = ["", verdict.allowed ? "" : "aside", style, "", "aside"];
    texts.forEach((each, column) => {
      set(row.children[column], each, styles[column]);
      row.children[column].title = each;
    });
  }

  #offerRequesters() {
    const requesters = new Map(Object.entries(this.settings.requesters)).get(this.form.partner.value) ?? [];
    setOptions(byId("partner-requesters"), requesters);
    this.form.requester.value = requesters[0] ?? "";
  }

  #choose(internalId) {
    this.#chosenId = internalId;
    this.render();
    this.list.reveal();
  }

  #open(verdict) {
    this.#choose(verdict.internal_id);
    const theirs = this.#look.withholds(verdict) ? [] : (this.#look.seen(verdict)?.units ?? []);
    this.truth.fit([...(this.live.picture.users.get(verdict.internal_id)?.units ?? []), ...theirs]);
    this.truth.follow(this.truth.map.getZoom());
  }
}
