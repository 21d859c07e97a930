// The list of jobs. Its rows change only when the reader asks, so that none moves under the pointer.

import { askApi, byId, cell, count, duration, element, fill, moment, update } from "./dom.js";
import { choose, isChosen, refreshChosen, stateOf } from "./job.js";

const PAGE = 20;
const STATES = ["", "queued", "running", "succeeded", "failed", "cancelled", "expired"];
const rows = new Map(); // by job id: the latest version of the job, and its row
let filters = {};
let cursors = [null]; // of each page up to the one that is shown
let nextCursor = null;
let loads = 0;
let message = "";

const query = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value));
const fetchPage = (cursor) => askApi(`v1/jobs?${query({ ...filters, cursor, limit: PAGE })}`);

function say(text) {
  message = text;
  fill("jobs-note", text);
}

function showRow(shown, job = shown.job) {
  const [name, , state] = shown.row.cells;
  shown.job = job;
  name.firstChild.setAttribute("aria-pressed", isChosen(job.id));
  update(state.firstChild, [(state.title = stateOf(job))]);
}

function addRow(job) {
  const button = cell("button", `${job.method} ${job.path}`);
  const shown = { job, row: element("tr", ...[button, moment(job.created_at), element("div")].map((value) => element("td", value))) };
  shown.row.dataset.id = button.title = job.id;
  shown.row.addEventListener("click", () => {
    choose(shown.job);
    rows.forEach((each) => showRow(each));
  });
  rows.set(job.id, shown);
  showRow(shown);
  byId("jobs").append(shown.row);
}

async function load(pages = [null], note = "") {
  const turn = ++loads;
  const { jobs = [], next_cursor = null, detail } = await fetchPage(pages.at(-1));
  if (turn !== loads) return;
  [cursors, nextCursor] = [pages, next_cursor];
  rows.clear();
  byId("jobs").replaceChildren(element("tr", ...["job", "submitted", "state"].map((text) => element("th", text))));
  jobs.forEach(addRow);
  byId("jobs-newer").disabled = cursors.length === 1;
  byId("jobs-older").disabled = !nextCursor;
  byId("jobs-retry").disabled = !(jobs.length && ["failed", "expired"].includes(filters.state));
  say(detail ?? (note || (jobs.length ? "" : "No job matches.")));
}

// Brings each row up to date where it stands. Returns whether the page now has other jobs.
async function refreshRows() {
  const turn = loads;
  const { jobs } = await fetchPage(cursors.at(-1));
  if (!jobs || turn !== loads) return false;
  for (const [id, shown] of [...rows]) {
    const mayChange = !shown.job.finished_at || isChosen(id);
    const job = jobs.find((each) => each.id === id) ?? (mayChange && await askApi(`v1/jobs/${encodeURIComponent(id)}`));
    if (job.id) showRow(shown, job);
  }
  return jobs.some((job) => !rows.has(job.id));
}

export async function showJobs({ by_state, oldest_wait }) {
  const total = Object.values(by_state).reduce((sum, number) => sum + number, 0);
  if (!total && byId("job-list").hidden) return;
  byId("job-list").hidden = false;
  STATES.forEach((state, n) => {
    update(byId("job-states").children[n], [`${state || "all"}\n${count(state ? by_state[state] : total)}`]);
  });
  const others = loads && (await refreshRows());
  if (!loads || (others && !rows.size)) await load();
  const waited = oldest_wait >= 1 && `The oldest queued job has waited ${duration(oldest_wait)}.`;
  fill("jobs-note", [message, others && rows.size && "Refresh to see newer jobs.", waited].filter(Boolean).join(" "));
  await refreshChosen();
}

function filterBy(changes) {
  filters = { ...filters, ...changes };
  STATES.forEach((state, n) => byId("job-states").children[n].setAttribute("aria-pressed", state === (filters.state ?? "")));
  byId("jobs-retry").disabled = true;
  load();
}

for (const state of STATES) {
  const button = element("button");
  button.value = state;
  button.setAttribute("aria-pressed", !state);
  button.addEventListener("click", () => filterBy({ state }));
  byId("job-states").append(button);
}
byId("job-filters").addEventListener("submit", (event) => {
  event.preventDefault();
  const { since, until, ...texts } = Object.fromEntries(new FormData(event.target));
  const instant = (local) => local && new Date(local).toISOString();
  filterBy({ ...texts, since: instant(since), until: instant(until) });
});
byId("jobs-newer").addEventListener("click", () => load(cursors.slice(0, -1)));
byId("jobs-older").addEventListener("click", () => load([...cursors, nextCursor]));
byId("jobs-refresh").addEventListener("click", () => load(cursors));
byId("jobs-retry").addEventListener("click", async () => {
  if (!confirm(`Run every ${filters.state} job that matches the filters again, on all pages?`)) return;
  say("Retrying…");
  const answer = await askApi(`v1/jobs/retry?${query(filters)}`, "POST", 600);
  load([null], answer.detail ?? `${count(answer.count)} will run again.`);
});
