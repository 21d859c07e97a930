// The tables of running and waiting requests, from /v1/requests.

import { callApi, count, duration, element, fillTable } from "./dom.js";

const SHOWN = 12;

function request({ method, path, job_id }) {
  return `${method} ${path}${job_id ? " (job)" : ""}`.trim();
}

function sender({ client, request_id, job_id }) {
  return [client, request_id ?? job_id].filter(Boolean).join(", ") || "–";
}

function show(id, headings, listed, total, cells) {
  const rows = listed.slice(0, SHOWN).map((each) => [request(each), sender(each), ...cells(each)]);
  const columns = ["request", "client and id", ...headings];
  const note = total ? total > rows.length && `and ${count(total - rows.length)} more` : "nothing";
  if (note) rows.push(element("tr", Object.assign(element("td", note), { colSpan: columns.length })));
  fillTable(id, columns, rows);
}

export async function showRequests() {
  const response = await callApi("v1/requests");
  if (!response.ok) return; // The banner reports what is wrong, from /v1/status.
  const { running, waiting, running_total, waiting_total } = await response.json();
  show("running", ["running for", "at"], running, running_total, (each) => [
    duration(each.service_s) + (each.abandoned ? ", for a client that is gone" : ""), each.backend,
  ]);
  show("waiting", ["waiting for", "why"], waiting, waiting_total, (each) => [duration(each.wait_s), each.detail]);
}
