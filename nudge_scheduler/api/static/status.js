// Reads /v1/status every second, and fills in the page.

import { drawTimeline } from "./charts.js";
import { showComparison } from "./comparison.js";
import { showDetails } from "./details.js";
import {
  byId, callApi, count, duration, element, embedded, fillTable, fillTiles, flagged, replaceUnlessSelected,
  withSettingsMarked,
} from "./dom.js";
import { showJobs } from "./jobs.js";

const REFRESH_MS = 1000;
const HEADLINES = { healthy: "Healthy", warning: "Needs attention", critical: "Something is wrong now" };

function showBanner(state, headline, problems = [], note = "") {
  byId("state").className = state;
  byId("headline").textContent = headline;
  byId("connection").textContent = note;
  replaceUnlessSelected("problems", problems.map(({ text, action }) => element("li", element("b", text), ` ${action}`)));
  document.title = state === "healthy" ? "Nudge Scheduler" : `${headline} – Nudge Scheduler`;
}

function showNow(status) {
  const { state, problems, stopping, sharing, version, advice, queue, slots, auto_slots, oldest_wait } = status;
  const { load, latest_load } = status;
  const share = (value) => `${Math.round(100 * value)}%`;
  const { seconds, arrived, answered, failed, rejected, response } = status.last_minute;
  const replicas = sharing ? `. This is one of ${sharing.replicas} replicas, and shows its own requests` : "";
  showBanner(state, stopping ? "Stopping" : HEADLINES[state], problems, `Live, version ${version}${replicas}`);
  byId("advice").hidden = !advice.length;
  replaceUnlessSelected("advice", advice.map(({ text }) => element("li", ...withSettingsMarked(text))));
  const backedUp = state === "critical" && oldest_wait > 0;
  const minute = seconds > 55 ? "last minute" : `last ${Math.ceil(seconds)}\u00a0s`;
  fillTiles("now", [
    ["Waiting now", flagged(count(queue.depth), backedUp), auto_slots ? `${slots.busy} at the backend` : `${slots.busy} of ${slots.total} slots in use`],
    ["Oldest wait now", flagged(oldest_wait ? duration(oldest_wait) : "none", backedUp)],
    [`Answered, ${minute}`, count(answered), `${count(arrived)} arrived`],
    [`Errors, ${minute}`, flagged(count(failed + rejected), failed + rejected > 0), `${count(failed)} failed, ${count(rejected)} rejected`],
    [`p99, ${minute}`, duration(response?.p99), "of those answered, to within 5%"],
    ["Load, last 10\u00a0s", flagged(share(latest_load), latest_load > 1), `of capacity; ${share(load)} in the ${minute}`],
  ]);
}

function showTimes({ timeline, last_minute, slowest_routes }) {
  drawTimeline(timeline);
  const parts = { wait: "in the queue", service: "at the backend", first_byte: "to the first byte", response: "in all" };
  fillTable("parts", ["time", "mean", "p50", "p99"], Object.entries(parts).map(([key, label]) => [
    label, ...["mean", "p50", "p99"].map((figure) => duration(last_minute[key]?.[figure])),
  ]));
  fillTable("slowest", ["route", "count", "mean in queue", "mean at backend", "slowest"], slowest_routes.map((r) => [
    r.route, count(r.answered), duration(r.wait), duration(r.service), duration(r.slowest),
  ]));
}

async function refresh() {
  const main = document.querySelector("main");
  try {
    const response = await callApi("v1/status");
    const locked = response.status === 401;
    byId("sign-in").hidden = !locked;
    main.hidden = locked;
    if (locked) {
      return showBanner("warning", sessionStorage.getItem("token") ? "That token was refused." : "A token is needed.");
    }
    const status = await response.json();
    if (!response.ok) throw new Error(status.detail);
    for (const show of [showNow, showTimes, showComparison, showDetails]) show(status);
    main.classList.remove("stale");
    if (!embedded) await showJobs();
  } catch (error) {
    main.classList.add("stale");
    showBanner("critical", `No status: ${error.message}`, [], "The figures below are out of date. Check that the scheduler is running.");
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
