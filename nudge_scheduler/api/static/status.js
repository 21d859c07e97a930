// Whatever comes from the server is set as text, never as markup.

const REFRESH_MS = 1000;
const byId = (id) => document.getElementById(id);

function element(name, ...children) {
  const node = document.createElement(name);
  node.append(...children);
  return node;
}

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

function duration(seconds) {
  if (seconds == null) return "–";
  const [value, unit] = seconds < 0.9995 ? [seconds * 1000, "ms"] : [seconds, "s"];
  return `${Number(value.toPrecision(3))} ${unit}`;
}

const count = (number) => number.toLocaleString("en");
const percent = (share) => `${(100 * share).toFixed(1)}%`;

function flagged(text, worse) {
  const node = element("span", text);
  node.classList.toggle("worse", worse);
  return node;
}

function change(ours, baseline) {
  if (!baseline) return ours ? flagged("worse", true) : "–";
  const size = percent(Math.abs(ours / baseline - 1));
  const sign = size === percent(0) ? "" : ours > baseline ? "+" : "−";
  return flagged(sign + size, ours > 1.05 * baseline);
}

function fillTable(id, headings, rows) {
  const row = (cell, values) => element("tr", ...values.map((value) => element(cell, value)));
  byId(id).replaceChildren(row("th", headings), ...rows.map((values) => row("td", values)));
}

const SETTING = /(--[a-z-]+ (?:'[^']*'|\d+|auto|fcfs|nudge|ip|header:[\w-]+)|\b[a-z_]+=(?:\[.*?\]|"[\w:-]+"|\d+))/;
const marked = (text) => text.split(SETTING).map((part, n) => (n % 2 ? element("code", part) : part));
const beingCopied = (node) => node.contains(getSelection().anchorNode) && !getSelection().isCollapsed;

function describeBaseline({ recent, auto_slots, direct_unavailable }) {
  if (recent?.direct) {
    const { response, direct } = recent;
    return [
      "Compared with an estimate for no proxy: mean response time ", change(response.mean, direct.mean),
      ", p99 ", change(response.p99, direct.p99), ".",
    ];
  }
  if (auto_slots) {
    const reason = direct_unavailable ?? "";
    return [`There is no comparison with no proxy at present. ${reason} The figures below compare with a FCFS queue.`];
  }
  const setting = document.querySelector("nav") ? "--slots auto" : 'slots="auto"';
  return marked(
    "These figures compare with a first-come, first-served (FCFS) queue under the same limit, not with no proxy. " +
    `The limit itself may make responses slower than with no proxy. To compare with that, set ${setting}.`,
  );
}

function showBaseline(status) {
  if (!beingCopied(byId("baseline"))) byId("baseline").replaceChildren(...describeBaseline(status));
}

function showAdvice(advice) {
  const list = byId("advice");
  list.hidden = !advice.length;
  if (beingCopied(list)) return;
  list.replaceChildren(...advice.map(({ text }) => element("li", ...marked(text))));
}

function showTenants(tenants) {
  byId("tenancy").hidden = !tenants.length;
  const rows = tenants.map((t) => [t.name, count(t.waiting), percent(t.slot_share)]);
  fillTable("tenants", ["tenant", "waiting", "recent slot time"], rows);
}

function showRunning({ running, bypassed }) {
  const rows = running.slice(0, 12).map((r) => [
    `${r.method} ${r.route}${r.job ? " (job)" : ""}`, duration(r.seconds),
  ]);
  fillTable("running", ["request", "held for"], rows.length ? rows : [["nothing", ""]]);
  const { requests, websockets, total } = bypassed;
  byId("bypassed").textContent = requests + websockets + total
    ? `Open with no slot: ${count(requests)} requests and ${count(websockets)} WebSockets; ${count(total)} before them.`
    : "";
}

function directTiles({ response, direct, slos: [slo] }) {
  const tile = (key) => [
    `${key}; ${duration(direct[key])} with no proxy`,
    flagged(duration(response[key]), response[key] > 1.05 * direct[key]),
  ];
  const tiles = [tile("mean"), tile("p99")];
  if (slo) tiles.push([`over ${duration(slo.slo)}; ${count(slo.direct_misses)} with no proxy`, count(slo.misses)]);
  return tiles;
}

function fcfsTiles(recent) {
  const slo = recent?.slos[0];
  const avoided = slo?.fcfs_misses ? percent(1 - slo.misses / slo.fcfs_misses) : "–";
  return [
    ["p99", duration(recent?.response.p99)],
    ["p99 under FCFS", duration(recent?.fcfs.p99)],
    [`of FCFS's misses${slo ? ` of ${duration(slo.slo)}` : ""} avoided`, avoided],
  ];
}

function showTiles({ recent, load, queue, slots, arrivals, auto_slots }) {
  const all = arrivals.on_time + arrivals.missed;
  const share = (part) => (all ? percent(part / all) : "–");
  const busy = auto_slots ? `${slots.busy} running` : `${slots.busy} of ${slots.total} slots busy`;
  const tiles = [
    ...(recent?.direct ? directTiles(recent) : fcfsTiles(recent)),
    [`on time; ${share(arrivals.fcfs_on_time)} under FCFS`, share(arrivals.on_time)],
    ["load", load.toFixed(2)],
    [`waiting; ${busy}`, count(queue.depth)],
  ];
  byId("tiles").replaceChildren(
    ...tiles.map(([label, value]) => element("div", element("strong", value), element("small", label))),
  );
}

// The baseline is "direct" or "fcfs", as in the names of the status's fields.
function comparisonRows(recent, baseline) {
  const labels = { mean: "mean", p50: "p50", p99: "p99", p999: "p99.9" };
  const times = Object.entries(labels).map(([key, label]) => {
    const [ours, theirs] = [recent?.response[key], recent?.[baseline][key]];
    return [label, duration(ours), duration(theirs), change(ours, theirs)];
  });
  const misses = (recent?.slos ?? []).map(({ slo, misses, [`${baseline}_misses`]: theirs }) => [
    `over ${duration(slo)}`, count(misses), count(theirs), change(misses, theirs),
  ]);
  return [...times, ...misses];
}

function showPercentiles({ recent, auto_slots, arrivals: { missed, fcfs_missed, lateness } }) {
  byId("no-proxy").hidden = byId("direct-key").hidden = !recent?.direct;
  if (recent?.direct) fillTable("direct", ["", "actual", "no proxy", "change"], comparisonRows(recent, "direct"));
  byId("fcfs-heading").textContent = `Response time, beside a FCFS queue${auto_slots ? "" : " under the same limit"}`;
  const lost = [["missed, of all arrivals", count(missed), count(fcfs_missed), change(missed, fcfs_missed)]];
  if (lateness) lost.push(...["p50", "p99"].map((key) => [`late by, ${key}`, duration(lateness[key]), "", ""]));
  fillTable("percentiles", ["", "actual", "FCFS", "change"], [...comparisonRows(recent, "fcfs"), ...lost]);
  byId("sample").textContent = recent
    ? `The last ${count(recent.count)} answered requests, and the same ones replayed in a simulation.`
    : "No request has been answered yet.";
}

function showTail(recent) {
  if (!recent) return byId("tail").replaceChildren();
  const [left, right, top, bottom] = [48, 495, 8, 205];
  const decades = Math.max(1, Math.ceil(Math.log10(recent.count)));
  const longest = recent.tail.at(-1).t || 1;
  const x = (t) => left + ((right - left) * t) / longest;
  const y = (share) => top - ((bottom - top) * Math.log10(share)) / decades;
  const parts = [];
  for (let decade = 0; decade <= decades; decade++) {
    const level = y(10 ** -decade);
    const label = `${100 / 10 ** decade}%`;
    parts.push(shape("line", { x1: left, x2: right, y1: level, y2: level }));
    parts.push(shape("text", { x: left - 6, y: level + 4, "text-anchor": "end" }, label));
  }
  for (let quarter = 0; quarter <= 4; quarter++) {
    const t = (longest * quarter) / 4;
    parts.push(shape("text", { x: x(t), y: bottom + 18, "text-anchor": "middle" }, duration(t)));
  }
  for (const [key, style] of [["fcfs", "fcfs"], ["direct", "direct"], ["response", "ours"]]) {
    if (!recent[key]) continue;
    const points = recent.tail.filter((p) => p[key] > 0).map((p) => `${x(p.t)},${y(p[key])}`);
    parts.push(shape("polyline", { class: style, points: points.join(" ") }));
  }
  byId("tail").replaceChildren(...parts);
}

function showPolicy({ policy, parameters, auto, swaps, slots, reserve, deadline, learned_deadlines, affinity }) {
  const learning = parameters.x1 === 0 || parameters.gamma === 0;
  const formats = { k: count, gamma: (rate) => `${Number(rate.toPrecision(3))} a second` };
  const inUse = ([name]) => parameters.demote_by || !name.startsWith("demote");
  const rows = Object.entries(parameters).filter(inUse).map(([name, value]) => [
    name, learning ? "not learned yet" : value == null ? "infinity" : (formats[name] ?? duration)(value),
  ]);
  const kept = reserve ? [["reserve", `${reserve} of ${slots.total} slots`]] : [];
  const learned = Object.entries(learned_deadlines);
  for (const [route, seconds] of learned) kept.push([`deadline of ${route}`, duration(seconds)]);
  if (deadline && !learned.length) kept.push(["deadline", duration(deadline)]);
  if (affinity) kept.push(["a change of key costs", duration(affinity.cost)], ["warm keys", count(affinity.warm_keys)]);
  fillTable("policy", ["in force", policy], [...rows, ...kept, ["swaps", count(swaps)]]);
  byId("auto").textContent = auto ?? "";
}

function showEstimates({ coverage, median_error, routes }) {
  const factor = (error) => `× ${error.toFixed(2)}`;
  byId("coverage").textContent = median_error
    ? `${percent(coverage)} of recent requests had an estimate; half were within ${factor(median_error)}.`
    : "No request has had an estimate yet.";
  const rows = routes.map((r) => [
    r.route + (r.hinted ? " (hinted)" : "") + (r.follows ? `: cost follows ${r.follows}` : ""),
    count(r.samples), duration(r.mean_size), factor(r.error),
  ]);
  fillTable("routes", ["route", "seen", "mean size", "typical error"], rows);
}

function showBackends({ backends, names, auto_slots }) {
  const speed = (b) => (b.speed === 1 ? "" : `, at ${b.speed.toPrecision(2)} times the typical speed`);
  const state = (b) =>
    b.trouble ? `${b.healthy ? "FAILING" : "OUT"}: it ${b.trouble}` : `up${speed(b)}`;
  const rows = backends.map((b) => [b.url, state(b), count(b.busy), count(b.slots)]);
  const troubled = names.filter((n) => n.trouble).map((n) => [n.url, `The name ${n.trouble}`, "", ""]);
  fillTable("backends", ["URL", "state", "running", "limit"], [...rows, ...troubled]);
  const [, ...shown] = byId("backends").rows;
  backends.forEach(({ learned }, n) => {
    if (!learned) return;
    const sentence = Object.assign(element("td", learned), { colSpan: 4 });
    shown[n].after(Object.assign(element("tr", sentence), { className: "learned" }));
  });
  byId("limits").hidden = !auto_slots;
}

function show(status) {
  showBaseline(status);
  showAdvice(status.advice);
  showTiles(status);
  showRunning(status);
  showPercentiles(status);
  showTail(status.recent);
  showPolicy(status);
  showEstimates(status.estimates);
  showTenants(status.tenants);
  showBackends(status);
  const outcomes = Object.entries(status.outcomes).filter(([name, n]) => n || name === "ok");
  fillTable("outcomes", ["outcome", "requests"], outcomes.map(([name, n]) => [name, count(n)]));
}

function say(text, trouble) {
  byId("state").textContent = text;
  byId("state").classList.toggle("trouble", trouble);
}

function ask(path, method = "GET") {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  return fetch(path, { method, headers, signal: AbortSignal.timeout(5 * REFRESH_MS) });
}

function cancelButton(job) {
  const button = element("button", "Cancel");
  button.setAttribute("aria-label", `Cancel ${job.method} ${job.path}`);
  button.addEventListener("click", async () => {
    const outcome = await ask(`v1/jobs/${job.id}`, "DELETE").then((r) => r.json(), (error) => ({ detail: error.message }));
    byId("cancelled").textContent = outcome.detail ?? `Cancelled ${job.method} ${job.path}.`;
    refresh();
  });
  return button;
}

const jobRows = new Map();

// Rows are kept and not made anew, or a click would be lost to a refresh.
async function showJobs() {
  const response = await ask("v1/jobs?limit=10");
  const { jobs = [] } = await response.json();
  byId("recent-jobs").hidden = !jobs.length;
  const table = byId("jobs");
  if (!table.rows.length) fillTable("jobs", ["job", "submitted", "state", ""], []);
  for (const [id, row] of jobRows) {
    if (!jobs.some((job) => job.id === id)) row.remove(), jobRows.delete(id);
  }
  const clock = (time) => new Date(time).toLocaleTimeString("en-GB");
  for (const job of jobs.reverse()) {
    if (!jobRows.has(job.id)) {
      const cells = [`${job.method} ${job.path}`, clock(job.created_at), "", cancelButton(job)];
      jobRows.set(job.id, element("tr", ...cells.map((cell) => element("td", cell))));
      table.rows[0].after(jobRows.get(job.id));
    }
    const [, , state, action] = jobRows.get(job.id).cells;
    state.textContent = [
      job.state,
      job.position != null && `${count(job.position)} ahead`,
      job.expected_start && `starts about ${clock(job.expected_start)}`,
      job.finished_at && job.webhook && `webhook ${job.webhook.state}`,
    ].filter(Boolean).join(", ");
    action.firstChild.hidden = !!job.finished_at;
  }
}

async function refresh() {
  const main = document.querySelector("main");
  const token = sessionStorage.getItem("token");
  try {
    const response = await ask("v1/status");
    const locked = response.status === 401;
    byId("sign-in").hidden = !locked;
    main.hidden = locked;
    if (locked) return say(token ? "That token was refused." : "A token is needed.", !!token);
    const status = await response.json();
    if (!response.ok) throw new Error(status.detail);
    show(status);
    main.classList.remove("stale");
    const { stopping, paused, sharing, queue, backends, version } = status;
    const trouble =
      (stopping && "Stopping") ||
      (sharing?.connected === false && "Redis is away") ||
      (paused && "Paused: nothing starts until POST /v1/resume") ||
      (!backends.length && "There is no backend") ||
      (queue.held && "The line is held: every backend keeps failing");
    const replicas = sharing ? `, one of ${sharing.replicas} replicas` : "";
    say(trouble || `Live, version ${version}${replicas}`, !!trouble);
    if (document.querySelector("nav")) await showJobs(); // a middleware's page has neither
  } catch (error) {
    main.classList.add("stale");
    say(`No status: ${error.message}`, true);
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  refresh();
});

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
