// The section "Am I better off?".

import { drawTail } from "./charts.js";
import {
  byId, count, duration, embedded, fillTable, fillTiles, flagged, percent, replaceUnlessSelected, withSettingsMarked,
} from "./dom.js";

const NOTICEABLE = 0.05;
const BASELINES = { direct: "estimated with no proxy", fcfs: "estimated in a first-come queue" };
const ENOUGH_FOR_P999 = 2000; // Among fewer requests, p99.9 is only the slowest one or two.

function change(ours, baseline) {
  if (!baseline) return ours ? flagged("worse", true) : "–";
  const size = percent(Math.abs(ours / baseline - 1));
  const sign = size === percent(0) ? "" : ours > baseline ? "+" : "−";
  return flagged(sign + size, ours > (1 + NOTICEABLE) * baseline);
}

function inWords(ours, baseline) {
  const difference = baseline ? ours / baseline - 1 : 0;
  if (Math.abs(difference) <= NOTICEABLE) return "about the same";
  return flagged(`${Math.round(100 * Math.abs(difference))}% ${difference > 0 ? "longer" : "shorter"}`, difference > 0);
}

function verdict(ours, baseline) {
  const ratios = ["mean", "p99"].map((key) => ours[key] / baseline[key]);
  const better = ratios.some((ratio) => ratio < 1 - NOTICEABLE);
  const worse = ratios.some((ratio) => ratio > 1 + NOTICEABLE);
  return better && worse ? "Partly." : better ? "Yes." : worse ? "No." : "No better and no worse.";
}

function describeBaseline({ recent, auto_slots, direct_unavailable }) {
  const figures = (baseline) => [
    "the mean response time is ", inWords(recent.response.mean, baseline.mean),
    ", and p99 is ", inWords(recent.response.p99, baseline.p99), ". ",
  ];
  if (recent?.direct) {
    return [`${verdict(recent.response, recent.direct)} Compared with an estimate for no proxy, `, ...figures(recent.direct)];
  }
  const besideQueue = recent ? ["Compared with a first-come queue, ", ...figures(recent.fcfs)] : [];
  if (auto_slots) return [`There is no comparison with no proxy at present. ${direct_unavailable ?? ""} `, ...besideQueue];
  return [...besideQueue, ...withSettingsMarked(
    "These figures compare with a queue under the same limit, not with no proxy. The limit itself may make " +
    `responses slower than with no proxy. To compare with that, set ${embedded ? 'slots="auto"' : "--slots auto"}.`,
  )];
}

function tiles(recent, baseline) {
  const tile = (label, ours, theirs, format) =>
    [label, flagged(format(ours), ours > (1 + NOTICEABLE) * theirs), `${format(theirs)} ${BASELINES[baseline]}`];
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
  const { recent, auto_slots, arrivals: { missed, fcfs_missed, lateness } } = status;
  replaceUnlessSelected("baseline", describeBaseline(status));
  byId("summary").hidden = byId("secondary").hidden = !recent?.direct;
  if (recent?.direct) replaceUnlessSelected("summary", ["Better off? ", ...describeBaseline(status)]);
  byId("sample").textContent = recent
    ? `The last ${count(recent.count)} answered requests, however long ago, beside a simulation of the same requests.`
    : "No request has been answered yet.";
  fillTiles("tiles", recent ? tiles(recent, recent.direct ? "direct" : "fcfs") : []);
  byId("no-proxy").hidden = byId("direct-key").hidden = !recent?.direct;
  if (recent?.direct) fillTable("direct", ["", "actual", "no proxy", "change"], comparisonRows(recent, "direct"));
  byId("fcfs-heading").textContent = `Beside a first-come queue${auto_slots ? "" : " under the same limit"} (estimated)`;
  const lost = [["unanswered or past a deadline, since start-up", count(missed), count(fcfs_missed), change(missed, fcfs_missed)]];
  if (lateness) lost.push(...["p50", "p99"].map((key) => [`past the deadline by, ${key}`, duration(lateness[key]), "", ""]));
  fillTable("percentiles", ["", "actual", "first-come", "change"], [...comparisonRows(recent, "fcfs"), ...lost]);
  drawTail(recent);
}
