
// Fills the page from what content.py and coming.py made. A `row` is a cell's place in `cells`.

const data = JSON.parse(element("data").textContent);
const { about, coming, scores, cells, errors, clusters } = data;
const rowOf = new Map(cells.map((name, row) => [name, row]));
const map = data.places && project(data.places, element("map"));

const CLUSTER_COLOURS = ["#0284c7", "#f59e0b", "#be123c", "#059669", "#7c3aed", "#78350f", "#db2777", "#0f172a"];
const NO_CLUSTER_COLOUR = "#94a3b8";
const MOST_SUGGESTIONS = 50; // a list of every name would make the browser slow
const WORST_CELLS = 12;

const colourOf = (cluster) => (cluster < 0 ? NO_CLUSTER_COLOUR : CLUSTER_COLOURS[cluster % CLUSTER_COLOURS.length]);
const clusterName = (cluster) => (cluster < 0 ? "none" : String(cluster));
const percent = (share) => `${Math.round(100 * share)}%`;
const amount = (value) => (value == null ? "–" : compact.format(value));

let shownRow = 0;

/** The format of times in the report's zone. Where the browser does not know that zone, the report turns to UTC. */
function makeTimeFormat() {
  const detail = data.plot.step < SECONDS_IN_A_DAY ? { hour: "2-digit", minute: "2-digit" } : { month: "short" };
  const formatIn = (timeZone) => new Intl.DateTimeFormat("en-GB", { weekday: "short", day: "numeric", ...detail, timeZone });
  try {
    return formatIn(about.zone);
  } catch {
    about.zone = "UTC";
    return formatIn(about.zone);
  }
}

const timeFormat = makeTimeFormat();
const formatTime = (seconds) => timeFormat.format(1000 * seconds).replace(",", "");

/** A dot for each cell, which is smaller the more cells there are, and a ring around the one that is shown. */
function drawMap() {
  const canvas = element("map");
  const pen = canvas.getContext("2d");
  const radius = Math.max(2, Math.min(10, 220 / Math.sqrt(cells.length)));
  const traceCircle = ([x, y], size) => {
    pen.beginPath();
    pen.arc(x, y, size, 0, 2 * Math.PI);
  };
  pen.clearRect(0, 0, canvas.width, canvas.height);
  map.pixels.forEach((pixel, row) => {
    if (pixel) {
      pen.fillStyle = colourOf(clusters[row]);
      traceCircle(pixel, radius);
      pen.fill();
    }
  });
  if (map.pixels[shownRow]) {
    pen.lineWidth = 3;
    traceCircle(map.pixels[shownRow], radius + 6);
    pen.stroke();
  }
}

/** Puts a cell in both plots, and marks it on the map. */
function showCell(row) {
  shownRow = row;
  element("pick").value = cells[row];
  element("cell-note").textContent = `${cells[row]}: nMAE ${fixed(errors[row])}, cluster ${clusterName(clusters[row])}`;
  element("past-note").textContent = cells[row];
  drawCurves(element("coming"), coming.curves[row], { ...data.plot, ...coming.plot }, formatTime, coming.limits[row]);
  drawCurves(element("curves"), data.curves[row], data.plot, formatTime);
  if (map) {
    drawMap();
  }
}

function cellButton(row) {
  const button = document.createElement("button");
  button.textContent = cells[row];
  button.addEventListener("click", () => {
    showCell(row);
    element("coming").scrollIntoView({ block: "nearest" });
  });
  return button;
}

/** Offers the first names that hold this text, and returns them. */
function suggest(text) {
  const names = cells.filter((name) => name.toLowerCase().includes(text.toLowerCase())).slice(0, MOST_SUGGESTIONS);
  element("names").replaceChildren(...names.map((name) => new Option(name, name)));
  return names;
}

function setUpPicker() {
  const input = element("pick");
  input.addEventListener("focus", () => {
    input.select();
    suggest("");
  });
  input.addEventListener("input", () => {
    const suggestions = suggest(input.value);
    if (rowOf.has(input.value)) {
      showCell(rowOf.get(input.value));
    } else if (!suggestions.length) {
      element("cell-note").textContent = "No cell has such a name.";
    }
  });
}

/** A table with a note under it. With no rows, there is only the note. */
function fillList(id, header, rows, note) {
  if (rows.length) {
    fillTable(id, header, rows);
  }
  element(`${id}-note`).textContent = note;
}

function showCongested() {
  const rows = coming.congested.map(([row, chance, time, limit]) => [
    cellButton(row),
    percent(chance),
    formatTime(time),
    amount(limit),
  ]);
  const verdict = rows.length ? "" : "No cell is likely to. ";
  const whichLimit = coming.own_limits
    ? "The limit is that of --above."
    : "The limit is the cell's own peak level; --above sets another.";
  fillList("congested", ["cell", "chance", "when", "limit"], rows, verdict + whichLimit);
}

function showIdle() {
  const rows = (coming.idle ?? []).map(([row, start, end, confidence]) => [
    cellButton(row),
    formatTime(start),
    formatTime(end),
    percent(confidence),
  ]);
  const note = coming.idle
    ? `${coming.sleepers} of ${cells.length} cells may sleep.`
    : "Pass --idle-below to say what counts as idle.";
  fillList("idle", ["cell", "from", "to", "confidence"], rows, note);
}

function showUnusual() {
  const rows = coming.unusual.map(([row, kind, start, measured, expected]) => [
    cellButton(row),
    kind,
    formatTime(start),
    amount(measured),
    amount(expected),
  ]);
  let note = "";
  if (!rows.length) {
    note = "Every cell is within what was forecast.";
  } else if (coming.spells > rows.length) {
    note = `Run celltide unusual for all ${coming.spells}.`;
  }
  fillList("unusual", ["cell", "kind", "since", "measured", "expected"], rows, note);
}

function showHeadings() {
  element("about").textContent =
    `${about.kpi} in ${cells.length.toLocaleString("en")} cells at ${about.step}, scored from ${about.since} ` +
    `to ${about.until}. Model ${about.model} (${about.hash}) on ${about.engine}.`;
  element("coming-title").textContent = `The coming ${coming.span}, in ${about.zone}`;
  element("by-hour-title").textContent = `nMAE by hour, ${about.zone}`;
}

function showScores() {
  const eventScores = (method, prefix) => ["recall", "precision", "f1"].map((name) => fixed(method[`${prefix}_${name}`]));
  const rowFor = (name, method) => [name, fixed(method.nmae, 4), compact.format(method.mae), ...eventScores(method, "peak")];
  const rows = [
    rowFor(about.model, scores.model),
    ["its peak flag", "", "", ...eventScores(scores.model, "flag")],
    rowFor("last value", scores.last_value),
    rowFor("yesterday", scores.yesterday),
    rowFor("last week", scores.last_week),
    rowFor("week's median", scores.weeks_median),
  ];
  fillTable("scores", ["", "nMAE", "MAE", "peak recall", "precision", "F1"], rows);

  const band = `${percent(about.coverage)} band`;
  const caution = about.flattered ? " The model was trained on some of these days, so the scores flatter it." : "";
  element("scores-note").textContent = `The ${band} held ${fixed(100 * scores.model.coverage, 1)}% of the values.${caution}`;
  for (const legend of document.querySelectorAll("span.band")) {
    legend.textContent = `█ ${band}`;
  }
  drawBars(element("by-step"), scores.nmae_by_step, 1);
  drawBars(element("by-hour"), scores.nmae_by_hour, 0);
}

/** The rows of the cells that have a score, the largest error first. */
function rankByError() {
  const scoredRows = [...cells.keys()].filter((row) => errors[row] != null);
  return scoredRows.sort((one, other) => errors[other] - errors[one]);
}

function showWorst(ranked) {
  const rows = ranked.slice(0, WORST_CELLS).map((row) => [cellButton(row), fixed(errors[row]), clusterName(clusters[row])]);
  fillTable("worst", ["cell", "nMAE", "cluster"], rows);
}

function clusterRow(cluster) {
  const name = document.createElement("span");
  name.textContent = `● ${clusterName(cluster)}`;
  name.style.color = colourOf(cluster);
  const size = clusters.filter((label) => label === cluster).length;
  const meanError = data.by_cluster.find((group) => group.cluster === cluster)?.nmae;
  return [name, size.toLocaleString("en"), fixed(meanError)];
}

function showClusters() {
  const labels = [...new Set(clusters)].sort((one, other) => one - other);
  fillTable("clusters", ["cluster", "cells", "nMAE"], labels.map(clusterRow));
}

/** The row of the cell that lies nearest to a pixel of the map. */
function nearestRow(x, y) {
  const distances = map.pixels.map((pixel) => (pixel ? Math.hypot(pixel[0] - x, pixel[1] - y) : Infinity));
  return distances.reduce((nearest, distance, row) => (distance < distances[nearest] ? row : nearest), 0);
}

function setUpMap() {
  const canvas = element("map");
  if (!map) {
    element("map-note").textContent = "Pass --sites for a map.";
    canvas.remove();
    return;
  }
  const kilometres = digits.format(map.kilometres.toPrecision(2));
  element("map-note").textContent = `About ${kilometres} km across. Click a cell to plot it.`;
  canvas.addEventListener("click", ({ offsetX, offsetY }) => {
    const zoom = canvas.width / canvas.clientWidth; // the canvas is shown smaller than it is drawn
    showCell(nearestRow(zoom * offsetX, zoom * offsetY));
  });
}

function showBenchmark() {
  const { cpu, cores, isa } = data.machine;
  element("machine").textContent = `${cpu}, ${cores} cores, ${isa}`;
  const headings = {
    cells: "cells",
    p50_us: "p50 µs",
    p99_us: "p99 µs",
    cells_per_second: "cells / second",
    peak_mb: "peak MB",
    cold_start_ms: "cold start ms",
    file_kb: "file kB",
  };
  const figures = (result) => Object.keys(headings).map((name) => digits.format(result[name]));
  const rows = data.benchmark.map((result) => [`${result.engine} ${result.precision}`, ...figures(result)]);
  fillTable("benchmark", ["engine", ...Object.values(headings)], rows);
}

/** The cell that is likeliest to reach its limit. If there is none, the one with the median error. */
function firstRow(ranked) {
  if (coming.congested.length) {
    const [row] = coming.congested[0];
    return row;
  }
  return ranked[Math.floor(ranked.length / 2)];
}

const ranked = rankByError();
showHeadings();
showCongested();
showIdle();
showUnusual();
showScores();
showWorst(ranked);
showClusters();
showBenchmark();
setUpMap();
setUpPicker();
showCell(firstRow(ranked));
addEventListener("resize", () => showCell(shownRow));
