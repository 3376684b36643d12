
// The sliders, the curves and the numbers. Users' text reaches the page only as text nodes.

const PLOT = { width: 220, height: 112, left: 42, right: 214, top: 18, bottom: 106 };
const CURVE_POINTS = 41;
const SVG_TAGS = ["svg", "rect", "path", "line", "text"];

function element(tag, attributes = {}, ...children) {
  const made = SVG_TAGS.includes(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const withDigits = (value, digits) => (Number.isFinite(value) ? String(+value.toPrecision(digits)) : "");
const percent = (chance) => (chance > 0.9995 ? "over 99.9%" : `${(100 * chance).toFixed(1)}%`);
const titleOf = (response) => (response.unit ? `${response.name} (${response.unit})` : response.name);
const levelOf = (factor, coded) => factor.codes.map((each) => Math.abs(each - coded)).reduce((best, gap, index, gaps) => (gap < gaps[best] ? index : best), 0);

// Rounding must not turn a zero into 1e-16.
function settingOf(factor, coded) {
  const setting = decode(factor, coded);
  return !factor.isLog && Math.abs(setting) < 1e-9 * Math.abs(factor.atOne - factor.atZero) ? 0 : setting;
}

const tickText = (value) => (withDigits(value, 5).length > 7 ? (+value.toPrecision(5)).toExponential().replace("+", "") : withDigits(value, 5));

// To the second digit of the interval's width, and with four digits at least.
function shown(value, { lower, upper }) {
  const digits = Math.ceil(Math.log10(Math.abs(value) / (upper - lower))) + 2;
  return withDigits(value, Number.isFinite(digits) ? clip(digits, 4, 12) : 4);
}

// With one factor at a new setting. The other components of a mixture keep their proportions, but for those that are held.
function moved(data, point, j, coded) {
  const isBeside = (factor, index) => data.factors[j].isComponent && factor.isComponent && index !== j;
  const isFree = (factor, index) => isBeside(factor, index) && factor.allowed[0] < factor.allowed[1];
  const isOther = data.factors.some(isFree) ? isFree : isBeside;
  const held = sum(data.factors.map((factor, index) => (isBeside(factor, index) && !isOther(factor, index) ? point[index] : 0)));
  const shares = data.factors.map((factor, index) => (isOther(factor, index) ? Math.max(point[index] - factor.low, 1e-12) : 0));
  const spare = 1 - coded - held - sum(data.factors.filter(isOther).map((factor) => factor.low));
  return point.map((each, index) => (index === j ? coded : shares[index] ? data.factors[index].low + (spare * shares[index]) / sum(shares) : each));
}

// A slider counts the levels of a list, and is in natural units for a plain range.
function sliderOf(factor) {
  const isNatural = !factor.levels && !factor.isLog;
  const toSlider = (coded) => (factor.levels ? levelOf(factor, coded) : isNatural ? +decode(factor, coded).toPrecision(13) : coded);
  const toCoded = (value) => (factor.levels ? factor.codes[value] : isNatural ? encode(factor, value) : value);
  const [min, max] = factor.levels ? [0, factor.levels.length - 1] : [factor.low, factor.high].map(toSlider);
  return { toSlider, toCoded, min, max, input: element("input", { type: "range", min, max, step: factor.levels ? 1 : "any" }) };
}

function drawn(response, slider, curve, [low, high], now) {
  const pad = curve.factor.levels ? 0.5 / curve.settings.length : 0;
  const x = (coded) => PLOT.left + (PLOT.right - PLOT.left) * (pad + (1 - 2 * pad) * (slider.toSlider(coded) - slider.min) / (slider.max - slider.min || 1));
  const y = (value) => PLOT.bottom - (PLOT.bottom - PLOT.top) * clip((value - low) / (high - low), 0, 1);
  const half = (PLOT.right - PLOT.left) / curve.settings.length / 2;
  const spots = (part) => curve.settings.map((coded, index) => [x(coded), y(curve.predictions[index][part])]).filter((each) => !Number.isNaN(each[1]));
  const line = (points) => (points.length ? `M${points.join("L")}` : "");
  const bars = (tops, bottoms) => tops.map(([at, top], index) => `M${at - half / 2},${top}h${half}V${bottoms[index][1]}h${-half}z`).join("");

  const [lower, estimate, upper] = ["lower", "estimate", "upper"].map(spots);
  const box = { y: PLOT.top, height: PLOT.bottom - PLOT.top };
  return [
    ...curve.settings.filter((_, index) => !curve.feasible[index]).map((coded) => element("rect", { class: "infeasible", x: x(coded) - half, width: 2 * half + 0.5, ...box })),
    element("rect", { class: "frame", x: PLOT.left, width: PLOT.right - PLOT.left, ...box }),
    element("path", { class: "band", d: curve.factor.levels ? bars(upper, lower) : line([...lower, ...upper.reverse()]) }),
    element("path", { class: "curve", d: curve.factor.levels ? bars(estimate, estimate) : line(estimate) }),
    ...(response.limits || []).filter((each) => each !== null).map((each) => element("line", { class: "limit", x1: PLOT.left, x2: PLOT.right, y1: y(each), y2: y(each) })),
    element("line", { class: "now", x1: x(now), x2: x(now), y1: PLOT.top, y2: PLOT.bottom }),
    element("text", { x: PLOT.left, y: PLOT.top - 5 }, titleOf(response)),
    ...[[high, 8], [low, 0]].map(([value, drop]) => element("text", { x: PLOT.left - 3, y: y(value) + drop, "text-anchor": "end" }, tickText(value))),
  ];
}

// Round ends that hold the responses, the limits and these estimates.
function axisOf(response, estimates) {
  const [least, most] = response.seen;
  const near = estimates.filter(Number.isFinite).map((each) => clip(each, 2 * least - most, 2 * most - least));
  const values = [least, most, ...near, ...(response.limits || []).filter((each) => each !== null)];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const step = 10 ** Math.floor(Math.log10((high - low) / 3));
  return [Math.floor(low / step - 0.01) * step, Math.ceil(high / step + 0.01) * step];
}

function readoutOf(data, point) {
  const chances = data.window && chancesAt(data, point);
  const headers = ["response", "estimate", "lower", "upper", ...(chances ? ["chance"] : [])];
  const rows = data.responses.map((response) => {
    const found = predict(response, point);
    const cells = headers.slice(1, 4).map((part) => element("td", {}, shown(found[part], found)));
    if (chances) cells.push(element("td", {}, response.limits ? percent(chances.each.get(response)) : ""));
    return element("tr", {}, element("th", { scope: "row" }, titleOf(response)), ...cells);
  });
  const head = element("thead", {}, element("tr", {}, ...headers.map((each) => element("th", {}, each))));
  const sentences = isFeasible(data, point) ? [] : ["These settings lie outside the region."];
  if (!isAllowed(data, point)) sentences.push(`These settings do not keep to ${data.scope}.`);
  const isPoor = sentences.length > 0 || Boolean(chances && chances.all < data.window.least);
  if (chances) sentences.push(`Chance of meeting all the limits: ${percent(chances.all)}`);
  return { table: element("table", {}, head, element("tbody", {}, ...rows)), text: sentences.join(" "), isPoor };
}

function startProfiler(section) {
  const data = JSON.parse(section.dataset.models);
  let point = data.start;
  const [table, status] = [element("div", { tabindex: 0 }), element("p", { role: "status" })];
  const panels = data.factors.map((factor, j) => {
    const [slider, setting] = [sliderOf(factor), element("strong")];
    const plots = data.responses.map(() => element("svg", { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, "aria-hidden": true }));
    slider.input.id = `slider-${j}`;
    slider.input.setAttribute("aria-label", factor.name);
    slider.input.addEventListener("input", () => show(moved(data, point, j, slider.toCoded(+slider.input.value))));
    const label = element("label", { for: slider.input.id }, `${factor.name} = `, setting);
    return { factor, slider, setting, plots, whole: element("div", { class: "panel" }, label, slider.input, ...plots) };
  });

  function show(next) {
    point = next;
    const curves = panels.map(({ factor, slider, setting }, j) => {
      const isListed = factor.levels && Math.abs(factor.codes[levelOf(factor, point[j])] - point[j]) < 1e-7;
      setting.textContent = isListed ? factor.levels[levelOf(factor, point[j])] : withDigits(settingOf(factor, point[j]), data.digits);
      slider.input.value = slider.toSlider(point[j]);
      slider.input.setAttribute("aria-valuetext", setting.textContent);
      const settings = factor.codes || range(CURVE_POINTS).map((step) => factor.low + ((factor.high - factor.low) * step) / (CURVE_POINTS - 1));
      const points = settings.map((coded) => moved(data, point, j, coded));
      return { factor, settings, points, feasible: points.map((each) => isFeasible(data, each) && isAllowed(data, each)) };
    });
    data.responses.forEach((response, index) => {
      const own = curves.map((curve) => ({ ...curve, predictions: curve.points.map((each) => predict(response, each)) }));
      const axis = axisOf(response, own.flatMap((curve) => curve.predictions.map((each) => each.estimate)));
      panels.forEach(({ slider, plots }, j) => plots[index].replaceChildren(...drawn(response, slider, own[j], axis, point[j])));
    });
    const readout = readoutOf(data, point);
    table.replaceChildren(readout.table);
    status.textContent = readout.text;
    status.className = readout.isPoor ? "status poor" : "status";
  }

  for (const [name, settings] of data.buttons) {
    section.appendChild(element("button", { type: "button" }, name)).addEventListener("click", () => show(settings));
  }
  section.append(element("div", { class: "readout" }, table, status), element("div", { class: "panels" }, ...panels.map((each) => each.whole)));
  show(point);
  section.hidden = false;
}

startProfiler(document.getElementById("profiler"));
