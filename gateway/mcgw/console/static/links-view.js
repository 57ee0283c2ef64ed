// The gateway's links and certificates.

import { now } from "./api.js";
import { byId, el, set, update } from "./dom.js";
import * as words from "./words.js";

const EXPIRY_WARNING_DAYS = 30;

export const daysLeft = (expireTime) => Math.floor((expireTime - now()) / 86400);

function expiryCell(expireTime) {
  if (expireTime === undefined) return el("td.number.aside", "–");
  const days = daysLeft(expireTime);
  if (days < 0) return el("td.number.bad", "Expired");
  const text = days ? words.plural(days, "day") : "under a day";
  return days < EXPIRY_WARNING_DAYS ? el("td.number.warning", `Renew: ${text}`) : el("td.number", text);
}

/** The gateway counts traffic for partners, and not for its own LMS. */
function trafficCells(link, current) {
  const rate = (counter) => el(
    "td.number",
    (current && link[`${counter}_rate`]?.toFixed(1)) || "–",
    el("small", `${words.count(link[counter])} in all`),
  );
  const open = [link.open_subscriptions, link.open_calls].map((number) => el("td.number", words.count(number)));
  return [...open, ...["calls", "reports_sent", "reports_received"].map(rate)];
}

function linkRow(link, current, isPartner) {
  const state = current ? link.state : "unknown";
  return el(
    "tr",
    el("td", el("strong", isPartner ? link.name : "Our LMS"), el("small", link.domains.join(", "))),
    el(state === "up" ? "td.good" : "td.warning", words.state(state), current && el("small", link.detail)),
    el("td", link.addresses.join(", ")),
    ...(isPartner ? trafficCells(link, current) : [Object.assign(el("td"), { colSpan: 5 })]),
    expiryCell(link.expire_time),
  );
}

export class LinksView {
  constructor(live) {
    this.live = live;
  }

  render() {
    const { status, gatewayLost, certificates } = this.live;
    const facts = status && [
      gatewayLost && "As last heard",
      `Gateway ${status.version}`,
      `started ${words.date(status.start_time)}`,
      `configuration loaded ${words.date(status.load_time)}`,
    ].filter(Boolean).join(" · ");
    set(byId("gateway-facts"), facts ?? "The gateway has not answered yet.");
    const table = byId("link-table");
    table.classList.toggle("outdated", gatewayLost);
    const links = status ? [...status.partners, status.lms] : [];
    update(table.tBodies[0], links.map((link) => linkRow(link, !gatewayLost, link !== status.lms)));
    update(
      byId("certificate-table").tBodies[0],
      certificates.map(({ name, expire_time: time }) => el("tr", el("td", name), el("td", words.date(time)), expiryCell(time))),
    );
  }
}
