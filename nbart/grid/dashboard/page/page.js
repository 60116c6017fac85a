"use strict";

const EVERY_MS = 1000, GIVE_UP_MS = 5000;
const GONE_AFTER_MISSES = 2, FROZEN_AFTER_S = 15, SLOW_START_S = 15;
const FEW_ROWS = 8, FEW_JOBS = 4, FEW_NAMES = 3, FEW_CELLS = 4, FEW_EVENTS = 5, FEW_SPANS = 30;
const UNITS = [["second", 1], ["minute", 60], ["hour", 3600]];

const byId = id => document.getElementById(id);
let report = JSON.parse(byId("report").textContent);
let misses = 0, changedAt = performance.now();
const expanded = {owners: false, workers: false};

// Elements. Text goes in only through `append`, so whatever a worker has said stays text.

function make(tag, classes, ...children) {
  const element = document.createElement(tag);
  if (classes) element.className = classes;
  element.append(...children.flat().filter(child => child || child === 0));
  return element;
}

function titled(element, title) {
  element.title = title;
  return element;
}

function sized(side, share) {
  const element = make("i");
  element.style[side] = `${(100 * share).toFixed(1)}%`;
  return element;
}

// What has not changed is left alone, so that a reader can select its text.
function fill(id, ...children) {
  const old = byId(id), fresh = old.cloneNode(false);
  fresh.append(...children.flat().filter(Boolean));
  if (!fresh.isEqualNode(old)) old.replaceChildren(...fresh.childNodes);
}

// Words.

const whole = new Intl.NumberFormat("en", {maximumFractionDigits: 0});
const rough = new Intl.NumberFormat("en", {maximumSignificantDigits: 3});
const number = value => (value < 100 ? rough : whole).format(value);
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const sum = (rows, key) => rows.reduce((total, row) => total + row[key], 0);
const times = new Intl.DateTimeFormat([], {timeStyle: "medium", hourCycle: "h23"});
const clock = time => times.format(1000 * time);
const short = text => text.length > 60 ? `${text.slice(0, 59)}…` : text;

function duration(seconds) {
  const minutes = Math.round(seconds / 60), hours = Math.floor(minutes / 60);
  if (seconds < 99.5) return `${Math.round(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.round(hours / 24)} days`;
}

function when(time) {
  const old = report.time - time > 12 * 3600;
  return old ? `${new Date(1000 * time).toLocaleDateString()} ${clock(time)}` : clock(time);
}

function listed(names) {
  const rest = names.length - FEW_NAMES;
  const shown = rest > 1 ? [...names.slice(0, FEW_NAMES), `${rest} more`] : names;
  return new Intl.ListFormat("en-GB").format(shown.map(short));
}

const named = worker => `${worker.name} (${short(worker.owner)})`;

// How each worker and owner is coloured. The tables put the tones in this order.

const TONES = ["bad", "wait", "benched", "work", "rest", "gone"];
const STATES = {
  stuck: "wait", silent: "wait", benched: "benched", busy: "work", idle: "rest", gone: "gone",
};
const toneOf = worker => worker.outvoted ? "bad" : STATES[worker.state];
const isSuspect = owner => owner.outvoted > 0 || owner.distrusted_seconds > 0;
// Busy and idle rank alike, or the rows would change places every second.
const rank = tone => TONES.indexOf(tone === "rest" ? "work" : tone);

function cell(worker) {
  const outvoted = worker.outvoted ? `, outvoted ${counted(worker.outvoted, "time")}` : "";
  const classes = `cell ${toneOf(worker)}${isWanted(worker) ? "" : " unwanted"}`;
  return titled(make("i", classes), `${named(worker)}: ${worker.state}${outvoted}`);
}

function isWanted(worker) {
  const wanted = byId("find").value.trim().toLowerCase();
  return worker.name === wanted || worker.owner.toLowerCase().includes(wanted);
}

// What needs attention.

const alertBox = (tone, title, text) => make("p", `alert ${tone}`, make("b", "", title), text);

function lossAlert() {
  const since = `This page shows the grid as it was at ${clock(report.time)}.`;
  if (misses >= GONE_AFTER_MISSES) {
    return alertBox("bad", "The driver has gone", `It has ended, or cannot be reached. ${since}`);
  }
  if (!misses && performance.now() - changedAt > 1000 * FROZEN_AFTER_S) {
    return alertBox("bad", "The driver has no news", `It is closing, or is held up. ${since}`);
  }
}

function longestRunning() {
  const running = report.workers.filter(worker => worker.task);
  if (!running.length) return "No worker is running anything.";
  const first = running.reduce((one, other) => other.task_seconds > one.task_seconds ? other : one);
  const team = running.filter(worker => worker.task === first.task).map(named);
  return `${short(first.task)} has run for ${duration(first.task_seconds)}, on ${listed(team)}.`;
}

function jobAlert() {
  if (report.awaited_team) {
    const text = `A task takes a team of ${report.awaited_team}, and too few can run it.`;
    return alertBox("bad", "Work is waiting for workers to join", text);
  }
  const stalled = report.jobs.find(job => job.state === "stalled");
  const isSlow = job => job.state === "starting" && job.quiet_seconds > SLOW_START_S;
  const job = stalled ?? report.jobs.find(isSlow);
  if (!job) return;
  const quiet = duration(job.quiet_seconds);
  const title = stalled ? "has stalled: no result for" : "has no result yet, after";
  const tone = stalled ? "bad" : "wait";
  return alertBox(tone, `${short(job.name)} ${title} ${quiet}`, longestRunning());
}

function subject(owners, one, many) {
  return `${listed(owners.map(owner => owner.name))} ${owners.length > 1 ? many : one}`;
}

function liarAlert() {
  const owners = report.owners.filter(it => it.outvoted).sort((a, b) => b.outvoted - a.outvoted);
  if (!owners.length) return;
  const workers = report.workers.filter(worker => worker.outvoted).map(worker => worker.name);
  const benched = owners.filter(owner => owner.benched);
  let text = `${counted(sum(owners, "outvoted"), "result")} from ${listed(workers)} lost the vote.`;
  if (benched.length) text += ` ${subject(benched, "is", "are")} benched.`;
  return alertBox("bad", `${subject(owners, "was", "were")} outvoted`, text);
}

function offenderAlert() {
  const owners = report.owners.filter(owner => owner.distrusted_seconds && !owner.outvoted);
  if (!owners.length) return;
  const word = owners.every(owner => owner.benched) ? "benched" : "distrusted";
  const text = "For hanging, dying or holding up work, or for an offence in an earlier run.";
  return alertBox("bad", `${subject(owners, "is", "are")} ${word}`, text);
}

function stateAlert(state, one, many, text) {
  const workers = report.workers.filter(worker => worker.state === state);
  if (!workers.length) return;
  const title = `${listed(workers.map(named))} ${workers.length > 1 ? many : one}`;
  return alertBox(STATES[state], title, text);
}

function drawAlerts() {
  const loss = lossAlert();
  const alerts = loss ? [loss] : [
    jobAlert(),
    liarAlert(),
    offenderAlert(),
    stateAlert("silent", "is silent", "are silent", "Asleep, cut off, or too busy to answer."),
    stateAlert("stuck", "is stuck", "are stuck", "Every slot holds a replica that has hung."),
    stateAlert("gone", "has left", "have left", ""),
  ].filter(Boolean);
  fill("alerts", alerts);
  document.body.classList.toggle("lost", Boolean(loss));
  const pulse = make("span", `pulse ${loss ? "bad" : "good"}`, loss ? "not live" : "live");
  fill("heading",
    make("h1", "", "nbart ", make("span", "dim", report.name)),
    make("span", "dim", `up ${duration(report.time - report.started)}`), pulse);
  const job = report.jobs.find(it => it.total);
  const warning = alerts.some(it => !it.classList.contains("gone")) ? "(!) " : "";
  const share = job && !loss ? `${Math.floor(100 * job.done / job.total)}% ` : "";
  document.title = `${warning}${share}nbart ${report.name}`;
}

// Progress.

function jobRow(job) {
  const stalled = job.state === "stalled", tone = stalled ? "bad" : "work";
  const total = job.total === null ? "" : ` of ${number(job.total)}`;
  const count = make("span", "dim", `${number(job.done)}${total} ${job.unit}`);
  let outlook = make("span", "dim", job.state === "starting" ? "no result yet" : "");
  if (stalled) outlook = make("span", "bad", `stalled for ${duration(job.quiet_seconds)}`);
  else if (report.awaited_team) outlook = make("span", "bad", "waiting for workers");
  else if (job.seconds_left) outlook = make("span", "", `about ${duration(job.seconds_left)} left`);
  else if (job.seconds_left === 0) outlook = make("span", "", "nearly done");
  return make("div", "job",
    make("p", "", make("b", "", short(job.name)), count, outlook),
    job.total ? make("div", `bar ${tone}`, sized("width", job.done / job.total)) : "");
}

function drawProgress() {
  const {jobs, workers, dispute_count: disputes} = report;
  fill("jobs", jobs.slice(0, FEW_JOBS).map(jobRow),
    jobs.length > FEW_JOBS && make("p", "dim", "More jobs are under way."),
    !jobs.length && make("p", "job dim", "Nothing is under way."));
  const present = workers.filter(worker => worker.state !== "gone");
  const busy = present.filter(worker => worker.state === "busy");
  const figure = (value, label, tone) => make("p", "", make("b", tone, value), label);
  fill("figures",
    figure(number(report.finished_calls), "calls finished"),
    figure(`${number(busy.length)} of ${number(present.length)}`, "workers busy"),
    figure(number(sum(workers, "credit")), "credit earned"),
    figure(number(disputes), disputes === 1 ? "dispute" : "disputes", disputes ? "bad" : ""));
}

function drawChart() {
  const {span_seconds: seconds, calls, disputes} = report.history, most = Math.max(...calls);
  const spans = calls.map((count, place) => titled(
    make("span", disputes[place] ? "disputed" : "", sized("height", most && count / most)),
    `${when(report.started + place * seconds)}: ${counted(count, "call")}`));
  const before = Array.from({length: Math.max(0, FEW_SPANS - spans.length)}, () => make("span"));
  const rate = most / seconds;
  const [unit, length] = UNITS.find(([, length]) => rate * length >= 1) ?? UNITS.at(-1);
  const peak = most ? `peak: ${counted(rate * length, "call")} per ${unit}` : "No results yet.";
  const shown = (before.length + spans.length) * seconds;
  fill("chart",
    make("p", "", make("span", "", peak),
      report.dispute_count ? make("span", "", make("i", "dot"), " dispute") : ""),
    make("div", "spans", before, spans),
    make("p", "", make("span", "", `${duration(shown)} ago`), make("span", "", "now")));
}

// Owners and workers.

function drawMap(owners) {
  byId("all").hidden = report.workers.length <= FEW_ROWS;
  if (byId("all").hidden) return;
  const labels = {
    work: "busy", rest: "idle", bad: "outvoted", benched: "benched", wait: "silent or stuck",
    gone: "gone",
  };
  const legend = Object.entries(labels).map(([tone, label]) => {
    const count = report.workers.filter(worker => toneOf(worker) === tone).length;
    return make("span", "", make("i", `cell ${tone}`), `${number(count)} ${label}`);
  });
  fill("map",
    make("div", "cells", owners.map(owner => make("span", "", owner.own.map(cell)))),
    make("p", "legend", legend));
}

// Each column is its heading, its classes, and what a row shows in it. Trouble comes first.
function drawTable(id, rows, columns, none) {
  rows.sort((a, b) => rank(a.tone) - rank(b.tone) || b.outvoted - a.outvoted);
  const shown = expanded[id] ? rows : rows.slice(0, FEW_ROWS), button = byId(`more-${id}`);
  button.hidden = rows.length <= FEW_ROWS;
  button.textContent = expanded[id] ? "Show fewer" : `Show all ${number(rows.length)}`;
  const headings = columns.map(([heading, classes]) => make("th", classes, heading));
  const cells = row => columns.map(([, classes, show]) => make("td", classes, show(row)));
  fill(id, !rows.length ? make("p", "dim", none) : make("table", "",
    make("thead", "", make("tr", "", headings)),
    make("tbody", "", shown.map(row => make("tr", row.tone, cells(row))))));
}

const badge = (tone, text) => make("span", `badge ${tone}`, text);
const faults = count => make("span", count ? "bad" : "dim", number(count));

function standing(owner) {
  if (owner.distrusted_seconds) {
    const word = owner.benched ? "benched" : "distrusted";
    return badge("bad", `${word} ${duration(owner.distrusted_seconds)}`);
  }
  if (owner.outvoted) return badge("bad", "outvoted");
  return owner.offences ? badge("rest", "has offended") : make("span", "good", "good");
}

function running(worker) {
  const text = `${worker.running} for ${duration(worker.task_seconds)}`;
  return worker.task && titled(make("span", "", text), worker.task);
}

function fewCells(workers) {
  const first = [...workers].sort((a, b) => rank(toneOf(a)) - rank(toneOf(b))).slice(0, FEW_CELLS);
  const rest = workers.length - first.length;
  const others = rest ? make("span", "dim", `\u00a0+${number(rest)}`) : "";
  return make("div", "cells", first.map(cell), others);
}

function drawMembers() {
  const byName = new Map(report.workers.map(worker => [worker.name, worker]));
  const owners = report.owners.map(owner => {
    const own = owner.workers.map(name => byName.get(name)), tones = new Set(own.map(toneOf));
    return {...owner, own, tone: isSuspect(owner) ? "bad" : TONES.find(tone => tones.has(tone))};
  }).sort((a, b) => a.name.localeCompare(b.name, "en", {numeric: true}));
  const none = report.workers.length ? "None has that name." : "No worker has joined yet.";
  drawMap(owners);
  drawTable("owners", owners.filter(owner => owner.own.some(isWanted)), [
    ["owner", "text", it => titled(make("span", "", short(it.name)), it.name)],
    ["workers", "", it => fewCells(it.own)],
    ["standing", "", standing],
    ["agreed", "number extra", it => number(it.agreements)],
    ["offences", "number extra", it => faults(it.offences)],
    ["credit", "number", it => number(it.credit)],
  ], none);
  drawTable("workers", report.workers.filter(isWanted).map(it => ({...it, tone: toneOf(it)})), [
    ["worker", "", it => it.name],
    ["owner", "text", it => short(it.owner)],
    ["state", "", it => badge(STATES[it.state], it.state)],
    ["running", "extra dim", running],
    ["ran", "number extra", it => number(it.ran)],
    ["outvoted", "number", it => faults(it.outvoted)],
    ["credit", "number", it => number(it.credit)],
  ], none);
}

// Disputes and warnings.

function disputeText(it) {
  const who = listed(it.outvoted);
  return [
    make("b", "bad", who ? `${who} (${listed(it.domains)})` : "No majority"),
    who ? " outvoted in " : " in ", make("b", "", short(it.function)), `(${short(it.arguments)})`,
    make("code", "", it.difference),
  ];
}

function drawEvents(id, text) {
  const rows = report[id].slice(0, FEW_EVENTS).map(it =>
    make("li", "", make("span", "dim", when(it.time)), make("p", "", text(it))));
  fill(id, rows.length ? make("ul", "", rows) : make("p", "dim", "None."));
}

function draw() {
  drawAlerts();
  drawProgress();
  drawChart();
  drawMembers();
  drawEvents("disputes", disputeText);
  drawEvents("warnings", it => it.text);
}

// It keeps asking after the driver has gone, since the next one may take the same port.
async function poll() {
  try {
    const answer = await fetch("status.json", {signal: AbortSignal.timeout(GIVE_UP_MS)});
    const next = await answer.json();
    if (next.version !== report.version) location.reload();
    if (next.time !== report.time) changedAt = performance.now();
    [report, misses] = [next, 0];
  } catch {
    misses += 1;
  }
  setTimeout(poll, EVERY_MS);
  draw();
}

for (const id of Object.keys(expanded)) {
  byId(`more-${id}`).addEventListener("click", () => {
    expanded[id] = !expanded[id];
    drawMembers();
  });
}
byId("find").addEventListener("input", drawMembers);
setTimeout(poll, EVERY_MS);
draw();
