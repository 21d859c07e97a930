// Reads /v1/status every second, and fills in the page.

import { drawTimeline } from "./charts.js";
import { showComparison } from "./comparison.js";
import { showDetails } from "./details.js";
import {
  byId, callApi, canBeSent, count, duration, element, embedded, fill, fillTable, fillTiles, flagged, withSettingsMarked,
} from "./dom.js";
import { showJobs } from "./jobs.js";
import { showRequests } from "./requests.js";

const REFRESH_MS = 1000;
const HEADLINES = { healthy: "Healthy", warning: "Needs attention", critical: "Something is wrong now" };

function showBanner(state, headline, problems = [], note = "") {
  byId("state").className = state;
  fill("headline", headline);
  fill("connection", note);
  fill("problems", ...problems.map(({ text, action }) => element("li", element("b", text), ` ${action}`)));
  document.title = state === "healthy" ? "Nudge Scheduler" : `${headline} – Nudge Scheduler`;
}

function showNow(status) {
  const { state, problems, stopping, sharing, version, advice, queue, slots, auto_slots, oldest_wait } = status;
  const { load, latest_load } = status;
  const share = (value) => (value == null ? "unknown" : `${Math.round(100 * value)}%`);
  const { seconds, arrived, answered, failed, rejected, gave_up, response } = status.last_minute;
  const replicas = sharing ? `. This is one of ${sharing.replicas} replicas, and shows its own requests` : "";
  showBanner(state, stopping ? "Stopping" : HEADLINES[state], problems, `Live, version ${version}${replicas}`);
  byId("advice").hidden = !advice.length;
  fill("advice", ...advice.map(({ text }) => element("li", ...withSettingsMarked(text))));
  const left = gave_up ? `; also, ${count(gave_up)} gave up` : "";
  const backedUp = state === "critical" && oldest_wait > 0;
  const minute = seconds > 55 ? "last minute" : `last ${Math.ceil(seconds)}\u00a0s`;
  fillTiles("now", [
    ["Waiting now", flagged(count(queue.depth), backedUp), auto_slots ? `${slots.busy} at the backend` : `${slots.busy} of ${slots.total} slots in use`],
    ["Oldest wait now", flagged(oldest_wait ? duration(oldest_wait) : "none", backedUp)],
    [`Answered, ${minute}`, count(answered), `${count(arrived)} arrived`],
    [`Errors, ${minute}`, flagged(count(failed + rejected), failed + rejected > 0), `${count(failed)} failed, ${count(rejected)} rejected${left}`],
    [`p99, ${minute}`, duration(response?.p99), "of those answered, to within 5%"],
    ["Load, last 10\u00a0s", flagged(share(latest_load), latest_load > 1), latest_load == null
      ? "until the capacity and the sizes of requests are known" : `of capacity; ${share(load)} in the ${minute}`],
  ]);
}

function showFirstSteps({ listen, outcomes, slots, queue, bypassed }) {
  const used = [...Object.values(outcomes), slots.busy, queue.depth, bypassed.requests, bypassed.websockets, bypassed.total].some(Boolean);
  byId("first-steps").hidden = used || !listen;
  // A port that listens on every address can be reached at the one that served this page.
  const address = listen?.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, location.hostname);
  const url = address?.startsWith("unix:") ? address : `http://${address}`;
  fill("first-steps", "No request has come yet. Send requests to ", element("code", url), " instead of to the backend.");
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

function askForToken() {
  const token = sessionStorage.getItem("token");
  if (!token) return showBanner("warning", "A token is needed.");
  const why = canBeSent(token) ? "" : "It has a character that no token has, such as a curly quote. Paste it again without that.";
  showBanner("warning", "That token was refused.", [], why);
}

let updatedAt = null;

function showLost(reason) {
  document.querySelector("main").classList.add("stale");
  const age = updatedAt ? `The figures below were last updated at ${updatedAt.toLocaleString("en-GB")}. ` : "";
  showBanner("critical", `No status: ${reason}`, [], `${age}Check that the scheduler is running. This page keeps trying.`);
}

async function refresh() {
  const main = document.querySelector("main");
  const response = await callApi("v1/status").catch(() => null);
  if (!response) return showLost("the scheduler does not answer");
  const locked = response.status === 401;
  byId("sign-in").hidden = !locked;
  if (locked) {
    main.hidden = true;
    return askForToken();
  }
  // A proxy in between may answer with a page of its own.
  const status = await response.json().catch(() => null);
  if (!response.ok || !status) return showLost(status?.detail ?? `the answer was not a status (HTTP ${response.status})`);
  main.hidden = false;
  for (const show of [showNow, showFirstSteps, showTimes, showComparison, showDetails]) show(status);
  main.classList.remove("stale");
  updatedAt = new Date();
  // The next refresh says so if the scheduler is lost.
  await showRequests().catch(console.error);
  if (!embedded) await showJobs(status.jobs).catch(console.error);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  refresh();
});

for (;;) {
  await refresh().catch((error) => {
    console.error(error);
    showLost("this page cannot show it, so reload the page");
  });
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
