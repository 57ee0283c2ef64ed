// Starts the page, changes between its views, and takes the keys that work everywhere.
//
// A view has `render()`, called with each frame while it is open, and may have `leave()`, `fit()`
// and `release()`.

import { get } from "./api.js";
import { DecisionsView } from "./decisions-view.js";
import { byId, notice, update } from "./dom.js";
import { Emergencies } from "./emergencies.js";
import { ExplainView } from "./explain-view.js";
import { LinksView } from "./links-view.js";
import { Live } from "./live.js";
import { MapView } from "./map-view.js";
import { showNotices } from "./notices.js";
import { PartnerView } from "./partner-view.js";
import { keepToken } from "./token.js";

keepToken();
const settings = await get("settings").catch((error) => {
  update(byId("notices"), [notice("The page could not start.", `${error.message} Reload it.`)]);
  throw error;
});

const live = new Live(settings, render);
const views = new Map([
  ["map", new MapView(live, settings)],
  ["partner", new PartnerView(live, settings)],
  ["links", new LinksView(live)],
  ["decisions", new DecisionsView()],
  ["explain", new ExplainView(live, settings)],
]);
const emergencies = new Emergencies(live, (unit) => {
  go("map");
  views.get("map").open(unit);
});
let current;

function render() {
  showNotices(live);
  emergencies.render();
  views.get(current).render();
  const parts = [emergencies.standing && "▲ EMERGENCY", live.cutOff && "NOT LIVE", live.status?.system, "mcgw console"];
  document.title = parts.filter(Boolean).join(" · ");
}

function open() {
  const name = views.has(location.hash.slice(1)) ? location.hash.slice(1) : "map";
  if (name === current) return;
  views.get(current)?.leave?.();
  current = name;
  for (const each of views.keys()) byId(`view-${each}`).hidden = each !== name;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${name}` ? "page" : null;
  render();
}

function focusOn(selector) {
  document.querySelector(`#view-${current}${selector}, #view-${current} ${selector}`)?.focus();
}

function go(name) {
  location.hash = name;
  open();
  focusOn("[data-first]");
}

const KEYS = new Map([
  ...[...views.keys()].map((name, index) => [`${index + 1}`, () => go(name)]),
  ["/", () => focusOn("[data-search]")],
  ["e", () => emergencies.openNext()],
  ["f", () => views.get(current).fit?.()],
  ["?", () => byId("keys").showModal()],
  ["escape", () => views.get(current).release?.()],
]);

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || byId("keys").open) return;
  const typing = event.target.matches("input:not([type=checkbox])");
  const choosing = event.target.matches("select") && /^[a-z]$/i.test(event.key);
  if (event.key === "Escape" && event.target.matches("input, select")) {
    event.target.blur();
  } else if (!typing && !choosing && KEYS.has(event.key.toLowerCase())) {
    event.preventDefault();
    KEYS.get(event.key.toLowerCase())();
  }
}, { capture: true }); // Leaflet keeps some keys to itself
addEventListener("hashchange", open);
byId("show-keys").onclick = () => byId("keys").showModal();
open();
