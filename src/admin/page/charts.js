// Drawing. Every string goes into the page as a text node, never as markup.

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function inUnits(value, step, units) {
  if (!Number.isFinite(value)) return "–";
  let unit = 0;
  for (; value >= 999.5 && unit < units.length - 1; unit++) value /= step;
  return `${Number(value.toPrecision(3))}${units[unit]}`;
}

const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : "–");
const count = (value) => inUnits(value, 1000, ["", "k", "M", "G"]);
const bytes = (value) => inUnits(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
const duration = (seconds) => inUnits(seconds * 1e6, 1000, [" µs", " ms", " s"]);

// An axis places a value between 0 and 1, and names its ticks.
const PERCENT_AXIS = {
  place: (share) => share,
  ticks: [0, 0.25, 0.5, 0.75, 1].map((share) => [share, `${100 * share}%`]),
};

function logarithmicAxis(ticks, name) {
  const [low, high] = [Math.log(ticks[0]), Math.log(ticks.at(-1))];
  const place = (value) => (Math.log(value) - low) / (high - low);
  return { place, ticks: ticks.map((tick) => [tick, name(tick)]) };
}

// Each line is {colour, label, points: [[x, y], ...]}. A y that is not a number leaves a gap.
function drawChart(holder, xAxis, yAxis, lines, { dots = false } = {}) {
  // Drawn at its real width, so that its text keeps its size on a phone.
  const width = holder.clientWidth;
  const [height, left, right, top, bottom] = [176, 50, width - 14, 8, 154];
  const within = (share) => Math.min(1, Math.max(0, share));
  const x = (value) => left + (right - left) * within(xAxis.place(value));
  const y = (value) => bottom - (bottom - top) * within(yAxis.place(value));

  const chart = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  chart.setAttribute("aria-label", lines.map(({ label }) => label).join(", "));
  for (const [value, name] of yAxis.ticks) {
    chart.append(shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }));
    chart.append(shape("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, name));
  }
  for (const [value, name] of xAxis.ticks) {
    chart.append(shape("text", { x: x(value), y: height - 6, "text-anchor": "middle" }, name));
  }
  for (const { colour, points } of lines) {
    const steps = points.map(([across, up], index) => {
      if (!Number.isFinite(up)) return "";
      if (dots) chart.append(shape("circle", { class: colour, cx: x(across), cy: y(up), r: 4 }));
      return `${Number.isFinite(points[index - 1]?.[1]) ? "L" : "M"}${x(across)} ${y(up)}h0`;
    });
    chart.append(shape("path", { class: colour, d: steps.join("") }));
  }
  const legend = lines.map(({ colour, label }) => element("span", colour, `● ${label}`));
  holder.replaceChildren(chart, element("div", "legend", ...legend));
}

// Each part is [colour, label, bytes].
function drawBar(title, capacity, parts) {
  const segments = parts.map(([colour, , size]) => {
    const segment = element("span", colour);
    segment.style.width = `${(100 * size) / capacity}%`;
    return segment;
  });
  const legend = parts.map(([colour, label, size]) => element("span", colour, `● ${label} ${bytes(size)}`));
  return element(
    "div",
    "",
    element("div", "bar", ...segments),
    element("div", "legend", ...legend, element("span", "aside", title)),
  );
}

