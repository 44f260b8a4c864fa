"use strict";
// Plots and the map's geometry. Nothing here knows the report's data. tables.js and page.js follow in the same script.

const SECONDS_IN_A_DAY = 86400;
const KILOMETRES_IN_A_DEGREE = 111.2;

const element = (id) => document.getElementById(id);
const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
const fixed = (value, places = 3) => (value == null ? "–" : value.toFixed(places));

/** Adds an SVG element to `parent`, and returns it. */
function addShape(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) {
    node.setAttribute(name, value);
  }
  node.textContent = text;
  return parent.appendChild(node);
}

/** The round values from `low` to `low + span`, at most five intervals apart in all. */
function gridValues(low, span) {
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const interval = power * [1, 2, 5, 10].find((factor) => span / (factor * power) <= 5);
  const firstMultiple = Math.ceil(low / interval);
  const candidates = Array.from({ length: 7 }, (_, index) => (firstMultiple + index) * interval);
  return candidates.filter((value) => value <= low + span);
}

/**
 * Clears a plot and draws its grid, for indices from 0 to `lastIndex` and values from `low` to `high`.
 * Returns x(index) and y(value), which give pixels, and label(index, text), which writes under the plot.
 */
function drawAxes(svg, { width, height, lastIndex, low, high }) {
  const margin = { left: 46, right: 8, top: 14, bottom: 20 };
  const baseline = height - margin.bottom;
  const span = high - low || 1;
  const x = (index) => margin.left + ((width - margin.left - margin.right) * index) / lastIndex;
  const y = (value) => baseline - ((baseline - margin.top) * (value - low)) / span;
  const label = (index, text) => addShape(svg, "text", { x: x(index), y: height - 5, "text-anchor": "middle" }, text);

  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  for (const value of gridValues(low, span)) {
    addShape(svg, "line", { class: "grid", x1: margin.left, x2: x(lastIndex), y1: y(value), y2: y(value) });
    addShape(svg, "text", { x: margin.left - 5, y: y(value) + 4, "text-anchor": "end" }, compact.format(value));
  }
  return { x, y, label };
}

/** A bar for each value. Up to eight bars get their number, counted from `firstLabel`. */
function drawBars(svg, values, firstLabel) {
  const size = { width: 260, height: 170 };
  const { x, y, label } = drawAxes(svg, { ...size, lastIndex: values.length, low: 0, high: Math.max(...values) });
  const barShare = 0.76; // of a bar's slot
  const sideShare = 0.12;
  const labelEvery = Math.ceil(values.length / 8);
  values.forEach((value, index) => {
    const box = { x: x(index + sideShare), width: x(barShare) - x(0), y: y(value), height: y(0) - y(value) };
    const bar = addShape(svg, "rect", { class: "bar", ...box });
    addShape(bar, "title", {}, fixed(value, 4));
    if (index % labelEvery === 0) {
      label(index + 0.5, index + firstLabel);
    }
  });
}

/** Reads what curves.py wrote. Each of the `letters` is a level from `low` to `high`, and the last is a gap. */
function decodeCurves([low, high, truth, forecast, lower, upper, peakFlags], letters) {
  const gap = letters.length - 1;
  const valueOf = (letter) => {
    const level = letters.indexOf(letter);
    return level === gap ? null : low + ((high - low) * level) / (gap - 1);
  };
  const line = (text) => [...text].map(valueOf);
  return {
    low,
    high,
    truth: line(truth),
    forecast: line(forecast),
    lower: line(lower),
    upper: line(upper),
    peaks: [...peakFlags].map((flag) => flag === "1"),
  };
}

/** The runs of consecutive indices at which `values` has no gap. */
function runsWithoutGaps(values) {
  const runs = [];
  values.forEach((value, index) => {
    if (value == null) {
      return;
    }
    if (values[index - 1] == null) {
      runs.push([]);
    }
    runs.at(-1).push(index);
  });
  return runs;
}

function drawLines(svg, { x, y }, curves) {
  const points = (run, values) => run.map((index) => `${x(index).toFixed(1)},${y(values[index]).toFixed(1)}`);
  const outline = (run) => `M${points(run, curves.upper)} ${points([...run].reverse(), curves.lower)}Z`;
  addShape(svg, "path", { class: "band", d: runsWithoutGaps(curves.lower).map(outline).join("") });
  for (const name of ["truth", "forecast"]) {
    const stroke = (run) => `M${points(run, curves[name])}h0`; // with "h0", a lone point shows too
    addShape(svg, "path", { class: name, d: runsWithoutGaps(curves[name]).map(stroke).join("") });
  }
  curves.peaks.forEach((isPeak, index) => {
    if (isPeak) {
      addShape(svg, "path", { class: "peak", d: `M${x(index) - 3},2h6l-3,7Z` }); // a triangle at the top
    }
  });
}

/** Writes as many times as fit under a plot. If they are over half a day apart, they are whole days apart. */
function labelTimes(label, plot, steps, width, formatTime) {
  const labelWidth = 110;
  const leastSteps = Math.ceil((steps * labelWidth) / width);
  const day = SECONDS_IN_A_DAY / plot.step;
  const every = leastSteps > day / 2 ? Math.ceil(leastSteps / day) * day : leastSteps;
  for (let index = Math.floor(every / 2); index < steps - leastSteps / 2; index += every) {
    label(index, formatTime(plot.first + index * plot.step));
  }
}

/** One cell's plot. `plot` has the time of its `first` step, the `step` in seconds, and the `letters` of the code. */
function drawCurves(svg, coded, plot, formatTime, limit = null) {
  const curves = decodeCurves(coded, plot.letters);
  const { low, high } = curves;
  const width = svg.clientWidth || 1160;
  const steps = curves.forecast.length;
  // A limit far above the curves would flatten them, so it is left out.
  const limitFits = limit != null && limit < high + (high - low);
  const top = limitFits ? Math.max(high, limit) : high;
  const axes = drawAxes(svg, { width, height: 250, lastIndex: Math.max(steps - 1, 1), low, high: top });
  drawLines(svg, axes, curves);
  if (limitFits && limit >= low) {
    addShape(svg, "line", { class: "limit", x1: axes.x(0), x2: axes.x(steps - 1), y1: axes.y(limit), y2: axes.y(limit) });
  }
  labelTimes(axes.label, plot, steps, width, formatTime);
}

function boundsOf(places) {
  const bounds = { south: Infinity, north: -Infinity, west: Infinity, east: -Infinity };
  for (const [latitude, longitude] of places) {
    bounds.south = Math.min(bounds.south, latitude);
    bounds.north = Math.max(bounds.north, latitude);
    bounds.west = Math.min(bounds.west, longitude);
    bounds.east = Math.max(bounds.east, longitude);
  }
  return bounds;
}

/**
 * Lays out places, each [latitude, longitude] or null, with north up and kilometres alike on both axes.
 * Returns each one's pixel, and the canvas's width in kilometres.
 */
function project(places, canvas) {
  const { south, north, west, east } = boundsOf(places.filter(Boolean));
  const narrowing = Math.cos(((south + north) * Math.PI) / 360); // of a degree of longitude, at the middle latitude
  const margins = 50;
  const pixelsInADegree = Math.min(
    (canvas.width - margins) / ((east - west) * narrowing),
    (canvas.height - margins) / (north - south),
    1e6, // for a single site
  );
  const pixelOf = ([latitude, longitude]) => [
    canvas.width / 2 + (longitude - (west + east) / 2) * narrowing * pixelsInADegree,
    canvas.height / 2 - (latitude - (south + north) / 2) * pixelsInADegree,
  ];
  return {
    pixels: places.map((place) => place && pixelOf(place)),
    kilometres: (KILOMETRES_IN_A_DEGREE * canvas.width) / pixelsInADegree,
  };
}
