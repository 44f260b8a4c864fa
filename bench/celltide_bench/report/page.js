
// Fills the page from what content.py and coming.py made. A `row` is a cell's place in `cells`.

const data = JSON.parse(element("data").textContent);
const { about, coming, scores, cells, errors, clusters } = data;
const map = data.places && project(data.places, element("map"));

const CLUSTER_COLOURS = ["#0284c7", "#f59e0b", "#be123c", "#059669", "#7c3aed", "#78350f", "#db2777", "#0f172a"];
const NO_CLUSTER_COLOUR = "#94a3b8";
const MOST_SUGGESTIONS = 50; // a list of every name would make the browser slow
const SECONDS_IN_AN_HOUR = 3600;
const NEAR_DAYS = 15; // covers the plots, which show at most two weeks of the past

const colourOf = (cluster) => (cluster < 0 ? NO_CLUSTER_COLOUR : CLUSTER_COLOURS[cluster % CLUSTER_COLOURS.length]);
const clusterName = (cluster) => (cluster < 0 ? "none" : String(cluster));
const percent = (share) => `${Math.round(100 * share)}%`;
const amount = (value) => compact.format(value);
const count = (value) => value.toLocaleString("en");
const shortName = (row) => data.short_names[row] ?? cells[row];

const rowOf = new Map(); // by the short name, and by the whole one
cells.forEach((_, row) => rowOf.set(shortName(row), row));
cells.forEach((name, row) => rowOf.set(name, row));

let shownRow = 0;

/** The report's zone. Where the browser does not know that zone, the report turns to UTC. */
function knownZone() {
  try {
    new Intl.DateTimeFormat("en-GB", { timeZone: about.zone }); // throws for an unknown zone
    return about.zone;
  } catch {
    return "UTC";
  }
}

about.zone = knownZone();
const formatWith = (parts) => new Intl.DateTimeFormat("en-GB", { day: "numeric", ...parts, timeZone: about.zone });
const CLOCK = { hour: "2-digit", minute: "2-digit" };
const dayFormat = formatWith({ weekday: "short", month: "short" });
const nearFormat = formatWith({ weekday: "short", ...CLOCK });
const farFormat = formatWith({ month: "short", ...CLOCK });

/** A time far from the end of the data gets its month in place of its weekday, as "Thu 8" could be in either month. */
function formatTime(seconds) {
  let format = dayFormat;
  if (data.plot.step < SECONDS_IN_A_DAY) {
    const daysAway = Math.abs(seconds - Date.parse(about.until) / 1000) / SECONDS_IN_A_DAY;
    format = daysAway > NEAR_DAYS ? farFormat : nearFormat;
  }
  return format.format(1000 * seconds).replace(",", "");
}

/** A time in a table. Its day and its hour are apart, so that a phone can put one above the other. */
function timeElement(seconds) {
  const time = document.createElement("time");
  time.dateTime = new Date(1000 * seconds).toISOString();
  const words = formatTime(seconds).split(" ");
  const lastWord = words.pop();
  addElement(time, "span", `${words.join(" ")} `);
  addElement(time, "span", lastWord);
  return time;
}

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
  element("pick").value = shortName(row);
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
  button.textContent = shortName(row);
  button.title = cells[row];
  button.addEventListener("click", () => {
    showCell(row);
    element("coming").scrollIntoView({ block: "nearest" });
  });
  return button;
}

/** What a search for a cell looks in. A short name need not be a piece of the whole one. */
const searchText = (row) => `${shortName(row)}\n${cells[row]}`;

/** Offers the first cells whose names hold this text, and returns their rows. */
function suggest(text) {
  const fits = (row) => searchText(row).toLowerCase().includes(text.toLowerCase());
  const rows = [...cells.keys()].filter(fits).slice(0, MOST_SUGGESTIONS);
  element("names").replaceChildren(...rows.map((row) => new Option(cells[row], shortName(row))));
  return rows;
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

/** A table whose first column names the cell. Each item has its cell's `row`. With no items, there is no table. */
function showCellTable(id, columns, items) {
  const nameColumn = {
    heading: "cell",
    value: (item) => shortName(item.row),
    show: (_, item) => cellButton(item.row),
    ascending: true,
  };
  if (items.length) {
    const textOf = (item) => searchText(item.row);
    new SortedTable(id, [nameColumn, ...columns], items, { pageRows: coming.page_rows, textOf });
  }
}

/** Turns named columns of the same length into an item for each row. */
function itemsOf(columns) {
  const names = Object.keys(columns);
  return columns.row.map((_, index) => Object.fromEntries(names.map((name) => [name, columns[name][index]])));
}

const numberColumn = (heading, name, show, meaning) => ({ heading, value: (item) => item[name], show, meaning });
const textColumn = (heading, name, meaning) => ({ heading, value: (item) => item[name], ascending: true, meaning });
const timeColumn = (heading, name, meaning) => ({ ...textColumn(heading, name, meaning), show: timeElement });

/** A chance never shows as a certainty that it is not. */
function chanceText(chance) {
  if (chance >= 0.995) {
    return ">99%";
  }
  return chance < 0.005 ? "<1%" : percent(chance);
}

function showCongested() {
  const columns = [
    numberColumn("chance", "chance", chanceText, `That the cell reaches its limit within ${coming.span}`),
    numberColumn("steps", "steps", (steps) => fixed(steps, steps < 10 ? 1 : 0), "How many are expected to reach it"),
    timeColumn("first", "first", "By when the chance has passed one half"),
    timeColumn("worst", "worst", "The step that is likeliest to reach the limit"),
    { heading: "limit", value: (item) => coming.limits[item.row], show: amount },
  ];
  showCellTable("congested", columns, itemsOf(coming.congested));
  const whichLimit = coming.limits_are_given
    ? "The limit is that of --above."
    : "The limit is the 0.995 quantile of the cell's recent readings; --above sets another.";
  element("congested-title").textContent = `The chance of reaching the limit within ${coming.span}`;
  element("congested-note").textContent =
    `${whichLimit} “Steps” counts the intervals of ${about.step} that are expected to reach it. ` +
    "By “first”, the chance has passed one half, and “worst” is the likeliest interval.";
}

function showIdle() {
  if (!coming.idle) {
    element("idle-note").textContent = "Pass --idle-below to say what counts as idle.";
    return;
  }
  const items = itemsOf(coming.idle);
  const hoursOf = (item) => (item.reason ? null : (item.end - item.start) / SECONDS_IN_AN_HOUR);
  const columns = [
    timeColumn("from", "start"),
    timeColumn("to", "end"),
    { heading: "hours", value: hoursOf, show: digits.format },
    numberColumn("risk", "risk", (risk) => (risk < 0.001 ? "<0.1%" : `${fixed(100 * risk, 1)}%`)),
    textColumn("awake", "reason", "Why the cell may not sleep"),
  ];
  showCellTable("idle", columns, items);
  const sleepers = items.filter((item) => !item.reason).length;
  element("idle-title").textContent = `Sleep within ${coming.sleep_span}, at a risk of ${digits.format(100 * coming.risk)}%`;
  element("idle-note").textContent =
    `${count(sleepers)} of ${count(cells.length)} cells may sleep. The risk is the chance that a step of the window ` +
    "reaches --idle-below. Whether another cell can take the load is not checked here: see celltide idle --cover.";
}

function showUnusual() {
  const items = itemsOf(coming.unusual);
  const columns = [
    textColumn("kind", "kind"),
    timeColumn("since", "start"),
    numberColumn("measured", "measured", amount, "The mean over the spell"),
    numberColumn("expected", "expected", amount, "The mean of what was forecast before the spell began"),
  ];
  showCellTable("unusual", columns, items);
  element("unusual-note").textContent = items.length ? "" : "Every cell is within what was forecast.";
}

function showHeadings() {
  element("about").textContent =
    `${about.kpi} in ${count(cells.length)} cells at ${about.step}, scored from ${about.since} ` +
    `to ${about.until}. Model ${about.model} (${about.hash}) on ${about.engine}.`;
  element("coming-title").textContent = `The coming ${coming.span}, in ${about.zone}`;
  element("scores-title").textContent = `Scores up to ${about.horizon} ahead, beside the naive rules`;
  element("worst-title").textContent = `Each cell's error up to ${about.horizon} ahead`;
  element("by-hour-title").textContent = `nMAE by hour, ${about.zone}`;
}

/** A row for the model, for its peak flag, which has no error, and for each naive rule. */
function scoreItems() {
  const eventScores = (method, prefix) => ({
    recall: method[`${prefix}_recall`],
    precision: method[`${prefix}_precision`],
    f1: method[`${prefix}_f1`],
  });
  const itemFor = (name, method) => ({ name, nmae: method.nmae, mae: method.mae, ...eventScores(method, "peak") });
  return [
    itemFor(about.model, scores.model),
    { name: "its peak flag", ...eventScores(scores.model, "flag") },
    itemFor("last value", scores.last_value),
    itemFor("yesterday", scores.yesterday),
    itemFor("last week", scores.last_week),
    itemFor("week's median", scores.weeks_median),
  ];
}

function showScores() {
  const threePlaces = (value) => fixed(value);
  const columns = [
    textColumn("method", "name"),
    { ...numberColumn("nMAE", "nmae", (value) => fixed(value, 4)), ascending: true },
    { ...numberColumn("MAE", "mae", amount), ascending: true },
    numberColumn("peak recall", "recall", threePlaces),
    numberColumn("precision", "precision", threePlaces),
    numberColumn("F1", "f1", threePlaces),
  ];
  new SortedTable("scores", columns, scoreItems());

  const band = `${percent(about.coverage)} band`;
  const sentences = [`The ${band} held ${fixed(100 * scores.model.coverage, 1)}% of the values.`];
  if (coming.span !== about.horizon) {
    sentences.push(`These scores are for the model's own horizon of ${about.horizon}, not for the ${coming.span} shown above.`);
  }
  if (about.flattered) {
    sentences.push("The model was trained on some of these days, so the scores flatter it.");
  }
  element("scores-note").textContent = sentences.join(" ");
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

/** Every cell, the largest error first. Those with no score come last. */
function showErrors(ranked) {
  const unscored = [...cells.keys()].filter((row) => errors[row] == null);
  const items = [...ranked, ...unscored].map((row) => ({ row, nmae: errors[row], cluster: clusters[row] }));
  const columns = [numberColumn("nMAE", "nmae", (value) => fixed(value)), numberColumn("cluster", "cluster", clusterName)];
  showCellTable("worst", columns, items);
}

function clusterBadge(cluster) {
  const badge = document.createElement("span");
  badge.textContent = `● ${clusterName(cluster)}`;
  badge.style.color = colourOf(cluster);
  return badge;
}

function showClusters() {
  const labels = [...new Set(clusters)].sort((one, other) => one - other);
  const items = labels.map((cluster) => ({
    cluster,
    size: clusters.filter((label) => label === cluster).length,
    nmae: data.by_cluster.find((group) => group.cluster === cluster)?.nmae,
  }));
  const columns = [
    numberColumn("cluster", "cluster", clusterBadge),
    numberColumn("cells", "size", count),
    numberColumn("nMAE", "nmae", (value) => fixed(value)),
  ];
  new SortedTable("clusters", columns, items);
  element("clusters-note").textContent = `By k-means on each cell's TDC features. nMAE is up to ${about.horizon} ahead.`;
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
  const engineColumn = { heading: "engine", value: (result) => `${result.engine} ${result.precision}`, ascending: true };
  const figureColumns = Object.entries(headings).map(([name, heading]) => numberColumn(heading, name, digits.format));
  new SortedTable("benchmark", [engineColumn, ...figureColumns], data.benchmark);
}

/** The cell that is likeliest to reach its limit. If none may, the one with the median error. */
function firstRow(ranked) {
  if (coming.congested.chance[0] > 0) {
    return coming.congested.row[0];
  }
  return ranked[Math.floor(ranked.length / 2)];
}

const ranked = rankByError();
showHeadings();
showCongested();
showIdle();
showUnusual();
showScores();
showErrors(ranked);
showClusters();
showBenchmark();
setUpMap();
setUpPicker();
showCell(firstRow(ranked));
addEventListener("resize", () => showCell(shownRow));
