// The details of the chosen job. Retry and Cancel are here, where the job that they act on stays put.

import { askApi, byId, callApi, count, duration, fill, fillTable, moment } from "./dom.js";

const SHOWN_CHARACTERS = 20000;
let chosen = null;

export const isChosen = (id) => id === chosen?.id;

export const stateOf = (job) => [
  job.state,
  job.position != null && `${count(job.position)} ahead`,
  job.expected_start && `starts about ${moment(job.expected_start)}`,
  job.finished_at && job.state !== "succeeded" && job.error,
].filter(Boolean).join(", ");

function show(job) {
  chosen = job;
  const failed = ["failed", "expired"].includes(job.state);
  fill("job-heading", `${job.method} ${job.path}`);
  byId("job-retry").disabled = !job.retryable;
  byId("job-cancel").disabled = !!job.finished_at;
  byId("job-show-result").disabled = !(job.finished_at && job.status);
  fillTable("job-fields", [], [
    ["id", job.id],
    ["state", stateOf(job)],
    ["request", failed && !job.retryable && "no longer stored, so the job cannot be retried"],
    ["submitted", moment(job.created_at)],
    ...[["due", job.run_at], ["retried", job.retried_at], ["deadline", job.deadline], ["ended", job.finished_at]]
      .map(([name, time]) => [name, time && moment(time)]),
    ["attempts", `${job.attempts} of ${job.max_attempts}`],
    ["priority", job.priority],
    ["timeout", job.timeout && duration(job.timeout)],
    ["webhook", job.webhook && [job.webhook.url, job.webhook.state, job.webhook.error].filter(Boolean).join(", ")],
  ].filter(([, value]) => value));
  const took = (each) => duration((new Date(each.finished_at) - new Date(each.started_at)) / 1000);
  const attempts = job.history.map((each) => [moment(each.started_at), took(each), `${each.status ?? "–"}`, each.error ?? ""]);
  fillTable("job-attempts", attempts.length ? ["attempt", "took", "status", "error"] : [], attempts);
}

export function choose(job) {
  fill("job-note", "");
  byId("job-result").hidden = true;
  show(job);
  byId("job-heading").scrollIntoView({ block: "nearest" });
}

// Shows the API's answer about the chosen job, unless another has been chosen meanwhile.
async function ask(suffix, method, note) {
  const { id } = chosen;
  const answer = await askApi(`v1/jobs/${encodeURIComponent(id)}${suffix}`, method, 15);
  if (!isChosen(id)) return;
  if (answer.detail || note) fill("job-note", answer.detail ?? note);
  if (!answer.detail) show(answer);
}

export const refreshChosen = () => chosen && ask("", "GET");

byId("job-retry").addEventListener("click", () => {
  byId("job-result").hidden = true;
  ask("/retry", "POST", "It will run again.");
});

byId("job-cancel").addEventListener("click", async () => {
  const { id } = chosen;
  await ask("", "DELETE", "Cancelled.");
  if (isChosen(id) && chosen.state === "cancelled" && chosen.history.at(-1)?.error === "The job was cancelled.") {
    fill("job-note", "Cancelled. It was already running, so the backend may still finish it.");
  }
});

// Only the start of a result is read, since it may have many megabytes.
async function startOf(response) {
  let text = "";
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  while (reader && text.length <= SHOWN_CHARACTERS) {
    const { done, value } = await reader.read();
    if (done) return text;
    text += value;
  }
  reader?.cancel();
  return text && `${text.slice(0, SHOWN_CHARACTERS)}…`;
}

byId("job-show-result").addEventListener("click", async () => {
  const { id } = chosen;
  const text = await callApi(`v1/jobs/${encodeURIComponent(id)}/result`, "GET", 15).then(async (response) => {
    const body = await startOf(response);
    const heading = `${response.status} ${response.headers.get("Content-Type") ?? ""}`;
    return `${heading}\n\n${body.includes("\0") ? `It is not text. Fetch it from /v1/jobs/${id}/result.` : body}`;
  }).catch(() => "The scheduler did not answer.");
  if (!isChosen(id)) return;
  byId("job-result").hidden = false;
  fill("job-result", text);
});
