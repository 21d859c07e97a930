// The section "Details": the backends, the policy, and what has been learned.

import { byId, count, duration, element, fill, fillTable, percent } from "./dom.js";

const OUTCOMES = {
  ok: "answered", backend_error: "answered with a 5xx", bad_gateway: "broken off by the backend",
  request_timeout: "timed out at the backend", queue_timeout: "timed out in the queue",
  late: "rejected as too late", queue_full: "rejected by a full queue", no_backend: "rejected with no backend",
  unavailable: "rejected as unavailable", bad_request: "malformed", too_large: "too large",
  cancelled: "cancelled by the client", expired: "expired jobs", retried: "attempts that were retried",
};

function showTenants(tenants) {
  byId("tenancy").hidden = !tenants.length;
  const rows = tenants.map((t) => [t.name, count(t.waiting), percent(t.slot_share)]);
  fillTable("tenants", ["tenant", "waiting", "share of slot time, last 2,000 requests"], rows);
}

function showBypassed({ bypassed }) {
  const { requests, websockets, total } = bypassed;
  fill("bypassed", requests + websockets + total
    ? `${count(requests)} requests and ${count(websockets)} WebSockets are bypassing the queue, and ${count(total)} did earlier.`
    : "");
}

// Returns rows that say what the policy's parameters mean for a request.
function orderOfService({ policy, auto, parameters: { x1, x2, x3, k, gamma, max_boost, demote_after } }) {
  if (policy === "fcfs") return [["order", "first come, first served"]];
  if (x1 === 0 || gamma === 0) return [["order", "first come, first served, until sizes are learned"]];
  if (policy === "boost") {
    const rows = auto ? [] : [["order", "smaller requests move further forward"]];
    if (max_boost) rows.push(["a request moves forward by at most", duration(max_boost)]);
    if (demote_after) rows.push(["it yields to others if it cannot finish within", duration(demote_after)]);
    return rows;
  }
  const passed = policy === "nudge" ? "the large request just ahead of it" : `up to ${count(k)} others`;
  const rows = [["order", `a small request may pass ${passed}`], ["small requests take under", duration(x1)]];
  if (x2) rows.push(["large requests take at least", duration(x2)]);
  if (x3) rows.push(["a request is never passed if it takes", duration(x3)]);
  return rows;
}

function affinityRows({ cost, warm_keys, switches }) {
  return [
    ["a change of affinity key takes", cost == null ? "not measured yet" : cost ? duration(cost) : "no time"],
    ["keys that a backend keeps warm", count(warm_keys)],
    ["changes of key, since start-up", count(switches)],
  ];
}

function showPolicy(status) {
  const { chosen_policy, auto, swaps, slots, reserve, deadline, learned_deadlines, affinity } = status;
  const rows = orderOfService(status);
  if (reserve) rows.push(["slots kept for small requests", `${reserve} of ${slots.total}`]);
  const boundary = status.large_boundary;
  if (status.backends.some((b) => b.for_large)) {
    rows.push(["large backends get requests that compute for", boundary ? `${duration(boundary)} or more` : "none is known to be large yet"]);
  }
  const learned = Object.entries(learned_deadlines);
  for (const [route, seconds] of learned) rows.push([`clients of ${route} give up after`, duration(seconds)]);
  if (deadline && !learned.length) rows.push(["deadline", duration(deadline)]);
  rows.push(["requests that passed another, since start-up", count(swaps)], ...(affinity ? affinityRows(affinity) : []));
  fill("policy-heading", `Order of service (policy): ${chosen_policy}`);
  fillTable("policy", [], rows);
  fill("auto", auto ?? "");
}

function showEstimates({ coverage, median_error, routes }) {
  const factor = (error) => `a factor of ${error.toFixed(2)}`;
  fill("coverage", median_error
    ? `Of the last 1,000 requests, ${percent(coverage)} had an estimate. Half were right to within ${factor(median_error)}.`
    : "No request has had an estimate yet.");
  const rows = routes.map((r) => [
    r.route + (r.hinted ? " (with a hint)" : "") + (r.follows ? `, by ${r.follows}` : ""),
    count(r.samples), duration(r.mean_size), `${Math.round(100 * (r.error - 1))}%`,
  ]);
  fillTable("routes", ["route", "seen", "mean", "typical error"], rows);
}

function showBackends({ backends, names, auto_slots }) {
  const speed = (b) => (b.speed === 1 ? "" : `, at ${b.speed.toPrecision(2)} times the typical speed`);
  const state = (b) =>
    b.trouble ? `${b.healthy ? "FAILING" : "OUT"}: it ${b.trouble}` : `up${b.for_large ? ", for large requests and jobs" : speed(b)}`;
  const note = (text) => Object.assign(element("tr", Object.assign(element("td", text), { colSpan: 4 })), { className: "learned" });
  const rows = backends.flatMap((b) => [[b.url, state(b), count(b.busy), count(b.slots)], ...(b.learned ? [note(b.learned)] : [])]);
  const troubled = names.filter((n) => n.trouble).map((n) => [n.url, `The name ${n.trouble}`, "", ""]);
  fillTable("backends", ["URL", "state", "running", "slots"], [...rows, ...troubled]);
  byId("limits").hidden = !auto_slots;
}

export function showDetails(status) {
  showBackends(status);
  showBypassed(status);
  showTenants(status.tenants);
  showPolicy(status);
  showEstimates(status.estimates);
  const outcomes = Object.entries(status.outcomes).filter(([name, n]) => n || name === "ok");
  fillTable("outcomes", [], outcomes.map(([name, n]) => [OUTCOMES[name] ?? name, count(n)]));
}
