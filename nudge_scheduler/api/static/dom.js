// Formatting, and building elements. Whatever comes from the server is set as text, never as markup.

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const percent = (share) => `${(100 * share).toFixed(1)}%`;

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds === 0) return "0";
  const [value, unit] = seconds < 0.9995 ? [seconds * 1000, "ms"] : [seconds, "s"];
  return `${Number(value.toPrecision(3))} ${unit}`;
}

export function element(name, ...children) {
  const node = document.createElement(name);
  node.append(...children);
  return node;
}

export function flagged(text, worse) {
  const node = element("span", text);
  node.classList.toggle("worse", worse);
  return node;
}

export function fillTable(id, headings, rows) {
  const row = (cell, values) => element("tr", ...values.map((value) => element(cell, value)));
  byId(id).replaceChildren(row("th", headings), ...rows.map((values) => row("td", values)));
}

// Each tile is a label, a value and an optional note.
export function fillTiles(id, tiles) {
  const tile = ([label, value, note = ""]) =>
    element("div", element("span", label), element("strong", value), element("small", note));
  byId(id).replaceChildren(...tiles.map(tile));
}

// Replacing the children would clear a selection that the reader is about to copy.
export function replaceUnlessSelected(id, children) {
  const selection = getSelection();
  if (selection.isCollapsed || !byId(id).contains(selection.anchorNode)) byId(id).replaceChildren(...children);
}

const SETTING = /(--[a-z-]+ (?:'[^']*'|\d+|auto|fcfs|nudge|ip|enforce|observe|compare|(?:header|json|query):[\w.-]*\w)|\b[a-z_]+=(?:\[.*?\]|"[\w:.-]+"|\d+))/;
export const withSettingsMarked = (text) => text.split(SETTING).map((part, n) => (n % 2 ? element("code", part) : part));

// The middleware's page has no link to the API, no jobs, and keywords in place of flags.
export const embedded = !document.querySelector("nav");

export function callApi(path, method = "GET") {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  return fetch(path, { method, headers, signal: AbortSignal.timeout(5000) });
}
