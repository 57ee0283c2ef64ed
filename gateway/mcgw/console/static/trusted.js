// The Content-Security-Policy forbids making markup from strings. Leaflet does so as it loads, to
// see what the browser can draw: exactly those two strings are let through.

const PROBES = ["<svg/>", '<v:shape adj="1"/>'];

window.trustedTypes?.createPolicy("default", {
  createHTML: (text) => (PROBES.includes(text) ? text : null),
});
