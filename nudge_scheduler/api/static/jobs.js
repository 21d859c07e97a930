// The table of recent jobs, with a button to cancel each.

import { byId, callApi, cell, count, element, fill, fillTable, update } from "./dom.js";

function cancelButton(job) {
  const button = element("button", "Cancel");
  button.setAttribute("aria-label", `Cancel ${job.method} ${job.path}`);
  button.addEventListener("click", async () => {
    const outcome = await callApi(`v1/jobs/${job.id}`, "DELETE").then((r) => r.json(), () => ({ detail: "The scheduler did not answer." }));
    fill("cancelled", outcome.detail ?? `Cancelled ${job.method} ${job.path}.`);
    showJobs();
  });
  return button;
}

const jobRows = new Map();

// Rows are kept and not made anew, or a click would be lost to a refresh.
export async function showJobs() {
  const response = await callApi("v1/jobs?limit=10");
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
      jobRows.set(job.id, element("tr", ...cells.map((value) => cell("td", value))));
      table.rows[0].after(jobRows.get(job.id));
    }
    const [, , state, action] = jobRows.get(job.id).cells;
    update(state, [[
      job.state,
      job.position != null && `${count(job.position)} ahead`,
      job.expected_start && `starts about ${clock(job.expected_start)}`,
      job.finished_at && job.webhook && `webhook ${job.webhook.state}`,
    ].filter(Boolean).join(", ")]);
    action.firstChild.hidden = !!job.finished_at;
  }
}
