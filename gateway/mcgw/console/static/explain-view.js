// The form that asks how a call would be decided.

import { get } from "./api.js";
import { verdictCell } from "./decisions-view.js";
import { byId, el, notice, setOptions } from "./dom.js";
import { sentence } from "./words.js";

function verdictRow({ internal_id, external_id, allowed, rule, grants, shadow }, terms) {
  const shadowed = shadow && `The shadow policy would ${shadow.allowed ? "allow" : "deny"} it: ${shadow.rule}`;
  const spell = (name) => el("p", grants.length > 1 && `${name}: `, terms.get(name)?.join("; ") || "no terms");
  return el(
    "tr",
    el("td", internal_id || "none"),
    el("td", external_id || "none"),
    verdictCell(allowed),
    el("td", rule, shadowed && el("small", shadowed)),
    el("td", ...(allowed ? grants.map(spell) : [])),
  );
}

function resultOf({ verdicts, grants, internal_requester: ours, external_requester: theirs }) {
  const terms = new Map(grants.map((grant) => [grant.rule, grant.terms]));
  const heads = ["As we know it", "As they know it", "Decision", "Rule", "Terms"].map((name) => el("th", name));
  const asker = ours === theirs ? ours || "an MC service server" : `${ours || "unknown"} to us, and ${theirs || "unknown"} to them`;
  return [
    el("p", `The requester is ${asker}.`),
    el("table", el("thead", el("tr", ...heads)), el("tbody", ...verdicts.map((each) => verdictRow(each, terms)))),
  ];
}

export class ExplainView {
  #asked = 0;

  constructor(live, settings) {
    this.live = live;
    this.form = byId("explain-form");
    setOptions(byId("explain-requesters"), Object.values(settings.requesters).flat());
    this.form.onsubmit = async (event) => {
      event.preventDefault();
      const turn = ++this.#asked;
      byId("explain-result").replaceChildren(el("p.aside", "Asking the gateway…"));
      const failed = (error) => [notice("No answer.", sentence(error.message))];
      const result = await get("explain", new FormData(this.form)).then(resultOf, failed);
      if (turn === this.#asked) byId("explain-result").replaceChildren(...result);
    };
  }

  render() {
    setOptions(this.form.partner, this.live.partnerNames);
  }
}
