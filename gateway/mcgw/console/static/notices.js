// The header and the notices under it: every reason why the page might not be the whole truth.

import { now } from "./api.js";
import { byId, el, notice, set, update } from "./dom.js";
import { daysLeft } from "./links-view.js";
import * as words from "./words.js";

/** The links view warns earlier; this close to expiry, every view does. */
const URGENT_DAYS = 7;

function* ofConnections({ frame, lost, locked, status }) {
  const frozen = "Nothing here is live: units may have moved, and emergencies will not show.";
  if (lost) {
    const since = frame.now ? ` at ${words.timeOfDay(frame.now)}` : "";
    const cure = locked ? "It has a new token: open the link that it printed." : "Trying again.";
    yield [`This page lost the console${since}.`, `${frozen} ${cure}`];
    return;
  }
  if (frame.lms_problem) yield ["The console has lost the LMS.", `${frozen} ${words.sentence(frame.lms_problem)}`];
  if (frame.partners_problem) yield ["Partners' units cannot be followed.", words.sentence(frame.partners_problem)];
  if (frame.gateway_problem) {
    yield ["The console has lost the gateway.", `The state of the links is unknown. ${words.sentence(frame.gateway_problem)}`];
  } else if (status) {
    for (const { name, state } of status.partners) {
      if (state === "down") yield [`The link to ${name} is down.`, "Its units may have moved since their last positions."];
      if (state === "suspended") yield [`The link to ${name} is suspended.`, "Nothing crosses in either direction."];
    }
    if (status.lms.state === "down" && !frame.lms_problem) yield ["The gateway has lost the LMS.", "Partners get no positions from us."];
    if (status.audit_error) yield ["The audit log cannot be written.", status.audit_error];
    if (status.reload_error) yield ["The gateway refused its last reload.", status.reload_error];
  }
}

function* ofPicture({ frame, picture, cutOff, certificates, status }) {
  if (frame.left_out) {
    yield [`${words.plural(frame.left_out, "user")} of ours not shown.`, "There are too many: narrow own_units in the console's configuration."];
  }
  if (picture.full) yield ["Some partners' units are not shown.", "There are too many: narrow partner_units in the console's configuration."];
  const broken = cutOff ? [] : picture.collectives.filter(({ state }) => state !== "ok");
  if (broken.length) {
    yield ["Members may be missing.", broken.map(({ id, state }) => `${id}: ${words.state(state).toLowerCase()}`).join("; ")];
  }
  const expiring = [...certificates, ...(status ? [...status.partners, status.lms] : [])].filter((each) => daysLeft(each.expire_time) < URGENT_DAYS);
  if (expiring.length) yield ["Renew certificates now.", `Under ${URGENT_DAYS} days are left of: ${expiring.map((each) => each.name).join(", ")}.`];
}

function chips({ frame, lost, status, gatewayLost }) {
  const own = (problem) => (lost || !frame.now ? "unknown" : problem ? "down" : "up");
  const states = [
    ["LMS", own(frame.lms_problem)],
    ["gateway", status || frame.gateway_problem ? own(frame.gateway_problem) : "unknown"],
    ...(status?.partners ?? []).map((link) => [link.name, gatewayLost ? "unknown" : link.state]),
  ];
  return states.map(([name, state]) =>
    state === "up" ? el("li", `${name} `, el("span.good", "up")) : el("li.warning", `${name} ${state}`));
}

export function showNotices(live) {
  set(byId("system"), live.status?.system ?? "");
  set(byId("clock"), words.timeWithZone(now()));
  update(byId("link-chips"), chips(live));
  update(byId("notices"), [...ofConnections(live), ...ofPicture(live)].map(([title, text]) => notice(title, text)));
}
