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

// A time on any other day than today comes with its date.
export function moment(text) {
  if (!text) return "–";
  const time = new Date(text);
  const today = time.toDateString() === new Date().toDateString();
  return today ? time.toLocaleTimeString("en-GB") : time.toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "medium" });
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

// Every update of the page goes through here. It changes only the nodes that differ, and leaves selected text
// as it is until the reader lets go of it.
export function update(parent, children) {
  const wanted = children.filter((child) => child !== "").map((child) => (child instanceof Node ? child : new Text(child)));
  const present = [...parent.childNodes];
  wanted.forEach((node, n) => (present[n] ? patch(present[n], node) : parent.append(node)));
  for (const node of present.slice(wanted.length)) if (!isSelected(node)) node.remove();
}

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(node);
}

function patch(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  // A row or an item is kept whole, or its selected part would stand beside the figures of another.
  const kept = isSelected(node) && (node.nodeName !== wanted.nodeName || ["#text", "TR", "LI"].includes(node.nodeName));
  if (kept) return;
  if (node.nodeName !== wanted.nodeName || node instanceof Text) return node.replaceWith(wanted);
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) node.setAttribute(name, value);
  update(node, [...wanted.childNodes]);
}

export const fill = (id, ...children) => update(byId(id), children);

// A path or an address may wrap after a slash, and a figure stays with its unit.
export function cell(name, value) {
  if (typeof value !== "string") return element(name, value);
  const node = element(name, ...value.split(/(?<=[^\s/]\/)(?!\/)/).flatMap((part, n) => (n ? [element("wbr"), part] : [part])));
  if (/^[\d.,]+ m?s$/.test(value)) node.className = "figure";
  return node;
}

// Each row is a list of values, or else a finished element.
export function fillTable(id, headings, rows) {
  const row = (name, values) => (values instanceof Node ? values : element("tr", ...values.map((value) => cell(name, value))));
  fill(id, row("th", headings), ...rows.map((values) => row("td", values)));
}

// Each tile is a label, a value and an optional note.
export function fillTiles(id, tiles) {
  const tile = ([label, value, note = ""]) =>
    element("div", element("span", label), element("strong", value), element("small", note));
  fill(id, ...tiles.map(tile));
}

const SETTING = /(--[a-z-]+ (?:'[^']*'|\d+|auto|fcfs|nudge|ip|enforce|observe|compare|(?:header|json|query):[\w.-]*\w)|\b[a-z_]+=(?:\[.*?\]|"[\w:.-]+"|\d+))/;
export const withSettingsMarked = (text) => text.split(SETTING).map((part, n) => (n % 2 ? element("code", part) : part));

// The middleware's page has no link to the API, no jobs, and keywords in place of flags.
export const embedded = !document.querySelector("nav");

// fetch refuses to send a header with other characters, such as the curly quotes that a chat program adds.
export const canBeSent = (token) => /^[\t\x20-\x7e]*$/.test(token);

export function callApi(path, method = "GET", seconds = 5) {
  const token = sessionStorage.getItem("token");
  const headers = token && canBeSent(token) ? { Authorization: `Bearer ${token}` } : {};
  return fetch(path, { method, headers, signal: AbortSignal.timeout(1000 * seconds) });
}

// Returns the response's document. A failure has a `detail`, and nothing else does.
export const askApi = (...call) =>
  callApi(...call).then((response) => response.json()).catch(() => ({ detail: "The scheduler did not answer." }));
