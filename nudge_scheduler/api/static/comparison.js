// The section "Am I better off?".

import { drawTail } from "./charts.js";
import {
  byId, count, duration, element, embedded, fill, fillTable, fillTiles, flagged, percent, withSettingsMarked,
} from "./dom.js";

const NOTICEABLE = 0.05;
const BASELINES = { direct: "estimated with no proxy", fcfs: "estimated in a first-come queue" };
const ENOUGH_FOR_P999 = 2000; // Among fewer requests, p99.9 is only the slowest one or two.

// These have no interval, so none is marked as better or worse.
function change(ours, baseline) {
  if (!baseline) return "–";
  const size = percent(Math.abs(ours / baseline - 1));
  const sign = size === percent(0) ? "" : ours > baseline ? "+" : "−";
  return sign + size;
}

const setting = (name, value) => (embedded ? `${name}="${value}"` : `--${name} ${value}`);

function roughly(seconds) {
  const [unit, length] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, each]) => seconds >= 1.5 * each) ?? [];
  return unit ? `${count(Math.round(seconds / length))} more ${unit}s` : "another minute";
}

// Says what the mode is doing, and what to do next.
function describeMode({ mode, enforcing, measured, verdict, seconds_needed, auto_slots }) {
  if (!auto_slots) {
    return "The figures below compare with a queue under the same limit, not with no proxy. The limit itself may make " +
      `responses slower than with no proxy. To compare with that, set ${setting("slots", "auto")}.`;
  }
  if (mode === "compare") {
    const needs = seconds_needed == null ? "It needs more traffic to say how long it will take."
      : seconds_needed ? `It needs very roughly ${roughly(seconds_needed)} of such traffic${measured ? " to settle the mean" : " for a first result, and often much longer to settle it"}.`
      : "That is enough, though more time narrows the intervals.";
    const next = !measured || seconds_needed ? "" : verdict.answer === "better"
      ? ` To keep the gain, set ${setting("mode", "enforce")}.`
      : verdict.answer === "mixed" ? " Choose by the figure that matters more to you." : " For speed alone, the scheduler is not worth keeping.";
    return `Comparing: enforcement is turned on and off at random, and is ${enforcing ? "on" : "off"} now. ${needs}${next}`;
  }
  const doing = mode === "observe" ? "Observing: no request is held. " : "Enforcing. ";
  if (measured) {
    const again = verdict.answer === "unknown" ? ` To measure for longer, begin again with ${setting("mode", "compare")}.` : "";
    return `${doing}The measurement ended at ${new Date(1000 * measured.until).toLocaleString()}.${again}`;
  }
  return `${doing}An estimate can be wrong. To measure the effect, set ${setting("mode", "compare")}.`;
}

function showEffect({ measured, predicted, verdict }) {
  const signed = (ratio) => `${ratio < 0.995 ? "−" : ratio >= 1.005 ? "+" : ""}${Math.round(100 * Math.abs(ratio - 1))}%`;
  const cell = ({ ratio, low, high }) => flagged(`${signed(ratio)} (${signed(low)} to ${signed(high)})`, low > 1 + NOTICEABLE);
  const settled = measured && verdict.answer !== "unknown";
  const sources = Object.entries({ measured, estimated: !settled && predicted }).filter(([, effect]) => effect);
  byId("effects").hidden = !sources.length;
  const rows = ["mean", "p50", "p99"].map((figure) => [figure, ...sources.map(([, effect]) => cell(effect[figure]))]);
  fillTable("effect", ["", ...sources.map(([name]) => name)], rows);
}

function tiles(recent, baseline) {
  const tile = (label, ours, theirs, format) =>
    [label, format(ours), `${format(theirs)} ${BASELINES[baseline]}`];
  const of = `last ${count(recent.count)} requests`;
  const times = { mean: `Mean, ${of}`, p99: `p99, ${of}` };
  return [
    ...Object.entries(times).map(([key, label]) => tile(label, recent.response[key], recent[baseline][key], duration)),
    ...recent.slos.slice(0, 1).map(({ slo, misses, [`${baseline}_misses`]: theirs }) => [
      `Responses slower than ${duration(slo)}`, count(misses), `${count(theirs)} ${BASELINES[baseline]}`,
    ]),
  ];
}

// The baseline is "direct" or "fcfs", as in the names of the status's fields.
function comparisonRows(recent, baseline) {
  const labels = { mean: "mean", p50: "p50", p99: "p99" };
  if (recent?.count >= ENOUGH_FOR_P999) labels.p999 = "p99.9";
  const times = Object.entries(labels).map(([key, label]) => {
    const [ours, theirs] = [recent?.response[key], recent?.[baseline][key]];
    return [label, duration(ours), duration(theirs), change(ours, theirs)];
  });
  const misses = (recent?.slos ?? []).map(({ slo, misses, [`${baseline}_misses`]: theirs }) => [
    `slower than ${duration(slo)}`, count(misses), count(theirs), change(misses, theirs),
  ]);
  return [...times, ...misses];
}

export function showComparison(status) {
  const { auto_slots, measured, arrivals: { missed, fcfs_missed, lateness } } = status;
  // Beside real times that were not all held, or beside a measurement, the estimate would only mislead.
  const recent = status.recent && (status.mode === "enforce" && !measured ? status.recent : { ...status.recent, direct: null });
  const { verdict, mode } = status;
  const next = () => withSettingsMarked(describeMode(status));
  fill("baseline", auto_slots ? verdict.text : "");
  fill("mode", ...next());
  byId("summary").hidden = !verdict.source && mode === "enforce";
  fill("summary", element("b", "Better off? "), `${verdict.text} `, ...next());
  byId("secondary").hidden = !auto_slots;
  showEffect(status);
  fill("sample", recent
    ? `The last ${count(recent.count)} answered requests, however long ago, beside a simulation of the same requests.`
    : "No request has been answered yet.");
  // Under --slots auto nobody runs the first-come queue, so a gain over it must not look like the answer.
  const baseline = auto_slots ? "direct" : "fcfs";
  fillTiles("tiles", recent?.[baseline] ? tiles(recent, baseline) : []);
  byId("no-proxy").hidden = byId("direct-key").hidden = !recent?.direct;
  if (recent?.direct) fillTable("direct", ["", "actual", "no proxy", "change"], comparisonRows(recent, "direct"));
  fill("fcfs-heading", `Beside a first-come queue${auto_slots ? "" : " under the same limit"} (estimated)`);
  const lost = [["unanswered or past a deadline, since start-up", count(missed), count(fcfs_missed), change(missed, fcfs_missed)]];
  if (lateness) lost.push(...["p50", "p99"].map((key) => [`past the deadline by, ${key}`, duration(lateness[key]), "", ""]));
  fillTable("percentiles", ["", "actual", "first-come", "change"], [...comparisonRows(recent, "fcfs"), ...lost]);
  drawTail(recent);
}
