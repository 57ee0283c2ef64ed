// The gateway's recent decisions.

import { get } from "./api.js";
import { byId, el, set, setNotice, update } from "./dom.js";
import * as words from "./words.js";

const REFRESH_MS = 2000;

export const verdictCell = (allowed) => (allowed ? el("td.good", "✓ Allowed") : el("td.warning", "✕ Denied"));

function decisionRow(decision) {
  return el(
    "tr",
    Object.assign(el("td", words.timeOfDay(decision.time)), { title: words.date(decision.time) }),
    verdictCell(decision.allowed),
    el("td", `${decision.operator ? "as" : decision.direction === "inbound" ? "from" : "to"} ${decision.partner}`),
    el(decision.requester ? "td" : "td.aside", decision.requester || "a server"),
    decision.operator ? el("td", "View as partner", el("small", `by ${decision.operator}`)) : el("td", decision.rpc),
    el("td", decision.target),
    el("td", decision.rule),
    el("td.aside", decision.request_id),
  );
}

export class DecisionsView {
  #due = 0;
  #asked = 0;

  constructor() {
    this.filter = byId("decision-filter");
    this.filter.oninput = () => this.#refresh();
  }

  render() {
    if (performance.now() >= this.#due && !byId("decision-pause").checked) this.#refresh();
  }

  async #refresh() {
    const turn = ++this.#asked;
    this.#due = Infinity;
    const answer = await get("decisions", { contains: this.filter.value }).catch((error) => ({ error }));
    if (turn !== this.#asked) return; // the filter has changed since
    this.#due = performance.now() + REFRESH_MS;
    const { decisions, limit, error } = answer;
    const table = byId("decision-table");
    table.classList.toggle("outdated", Boolean(error));
    setNotice(byId("decision-problem"), "The gateway cannot be asked.", error && words.sentence(error.message));
    if (error) return;
    update(table.tBodies[0], decisions.map(decisionRow));
    const found = `${decisions.length === limit ? "The latest " : ""}${words.plural(decisions.length, "decision")}`;
    set(byId("decision-count"), `${found}, newest first. The audit log has them all.`);
  }
}
