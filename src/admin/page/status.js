// The page itself: polling, the panels and the two forms.

const POLL_MILLISECONDS = 1000;
const HISTORY_SECONDS = 300;
// Rates are taken over this many scrapes, which steadies the quantiles of light traffic.
const SMOOTHING = 5;

const LATENCY_AXIS = logarithmicAxis([1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1], duration);

const byId = (id) => document.getElementById(id);
const scrapes = [];
const moments = [];

function show(id, text, colour = "") {
  byId(id).textContent = text;
  if (colour) byId(id).className = colour;
}

function showFigures(recent) {
  const sent = recent.rate("response_bytes_total");
  const share = (source) => Math.round((100 * recent.rate("response_bytes_total", { source })) / sent);
  show("hit-ratio", percent(recent.to.sum("hit_ratio")));
  show("byte-hit-ratio", percent(recent.to.sum("byte_hit_ratio")));
  show("rate", `${count(recent.rate("requests_total"))}/s`);
  show("connections", `${count(recent.to.sum("connections"))} connections`);
  show("throughput", `${bytes(sent)}/s`);
  show("sources", sent > 0 ? `${share("ram")}% RAM, ${share("ssd")}% SSD, ${share("origin")}% origin` : "");
}

function showHistory(recent) {
  const answered = (result) => recent.rate("requests_total", { result });
  const firstByte = (result, share) => recent.quantile("first_byte_seconds", { result }, share);
  const now = {
    time: recent.to.time,
    hits: (answered("hit") + answered("stale")) / recent.rate("requests_total"),
    bytes: 1 - recent.rate("response_bytes_total", { source: "origin" }) / recent.rate("response_bytes_total"),
    hitMedian: firstByte("hit", 0.5),
    hitTail: firstByte("hit", 0.99),
    missMedian: firstByte("miss", 0.5),
  };
  moments.push(now);
  while (moments[0].time < now.time - HISTORY_SECONDS) moments.shift();

  // The axis grows with the history, so that a page just opened is not mostly empty.
  const span = [30, 60, 120].find((span) => now.time - moments[0].time <= span) ?? HISTORY_SECONDS;
  const timeAxis = {
    place: (time) => 1 + (time - now.time) / span,
    ticks: [span, span / 2, 0].map((ago) => [now.time - ago, ago ? `${ago} s ago` : "now"]),
  };
  const line = (colour, name, field, format) => ({
    colour,
    label: `${name} ${format(now[field])}`,
    points: moments.map((moment) => [moment.time, moment[field]]),
  });
  drawChart(byId("ratio-chart"), timeAxis, PERCENT_AXIS, [
    line("blue", "bytes", "bytes", percent),
    line("green", "requests", "hits", percent),
  ]);
  drawChart(byId("latency-chart"), timeAxis, LATENCY_AXIS, [
    line("green", "hit p50", "hitMedian", duration),
    line("blue", "hit p99", "hitTail", duration),
    line("amber", "miss p50", "missMedian", duration),
  ]);
}

function showGenerations(recent) {
  const now = recent.to;
  const bars = now.series("capacity_bytes").map(({ labels: { partition }, value: capacity }) => {
    const size = (generation) => now.sum("generation_bytes", { partition, generation });
    const title = `${partition}: ${count(now.sum("entries", { partition }))} entries in ${bytes(capacity)}`;
    return drawBar(title, capacity, [["green", "old", size("old")], ["amber", "young", size("young")]]);
  });
  byId("generations").replaceChildren(...bars);
  const rates = ["admitted", "refused", "shed"].map(
    (outcome) => `${count(recent.rate("admissions_total", { outcome }))} ${outcome}`,
  );
  show("admissions", `Each second: ${rates.join(", ")}, ${count(recent.rate("evictions_total"))} evicted.`);
}

function showDevices(recent) {
  const now = recent.to;
  const headings = document.querySelectorAll("th");
  const rows = now.series("device_up").map(({ labels: { device }, value: up }) => {
    const errors = now.sum("device_errors_total", { device }) + now.sum("device_checksum_failures_total", { device });
    const engines = now.series("device_engine", { device }).filter(({ value }) => value);
    const engine = engines.map(({ labels }) => labels.engine).join(", ") || "–";
    const cells = [
      ["", device],
      up ? ["green", "up"] : ["red", "down"],
      ["", engine],
      ["", `${bytes(recent.rate("device_read_bytes_total", { device }))}/s`],
      ["", `${bytes(recent.rate("device_written_bytes_total", { device }))}/s`],
      [errors ? "red" : "", count(errors)],
    ];
    const row = element("tr", "", ...cells.map(([colour, text]) => element("td", colour, text)));
    row.title = device;
    [...row.cells].forEach((cell, column) => (cell.dataset.label = headings[column].textContent));
    return row;
  });
  byId("devices").replaceChildren(...rows);
}

function showWhatIf(now) {
  const points = now.series("estimated_hit_ratio").map(({ labels, value }) => [Number(labels.capacity_factor), value]);
  if (points.length < 2) return;
  points.sort(([a], [b]) => a - b);
  const axis = logarithmicAxis(points.map(([factor]) => factor), (factor) => `${factor}×`);
  const label = points.map(([factor, ratio]) => `${factor}× ${percent(ratio)}`).join(", ");
  drawChart(byId("what-if-chart"), axis, PERCENT_AXIS, [{ colour: "green", label, points }], { dots: true });
}

async function poll() {
  try {
    const response = await fetch("metrics", { signal: AbortSignal.timeout(5 * POLL_MILLISECONDS) });
    if (!response.ok) throw new Error(response.statusText);
    const scrape = new Scrape(await response.text());
    // Counters begin again with each process.
    if (scrape.sum("requests_total") < scrapes.at(-1)?.sum("requests_total")) scrapes.length = 0;
    if (scrapes.push(scrape) > SMOOTHING + 1) scrapes.shift();
    const recent = new Interval(scrapes[0], scrape);
    for (const panel of [showFigures, showHistory, showGenerations, showDevices]) panel(recent);
    showWhatIf(scrape);
    show("state", "live", "green");
  } catch (error) {
    show("state", `no answer: ${error.message}`, "red");
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

// Calls a guarded route, and shows what `describe` makes of the answer or else the refusal.
async function ask(output, target, options, describe) {
  show(output, "");
  try {
    const token = byId("token").value.trim();
    const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
    const response = await fetch(target, { ...options, headers });
    const answer = await response.json();
    if (response.status === 401) {
      byId("unlock").hidden = false;
      byId("token").focus();
    }
    if (!response.ok) throw new Error(answer.error);
    show(output, describe(answer), "plain");
  } catch (error) {
    show(output, error.message, "red");
  }
}

function describeInspection({ url, route, key, stored, reason, variants }) {
  const describe = (variant) => [
    "",
    `${variant.status}, ${bytes(variant.length ?? NaN)}, ${variant.age} s old, ` +
      `${variant.fresh_for > 0 ? "fresh" : "stale"} for ${Math.abs(variant.fresh_for)} s`,
    `Blocks: ${variant.blocks_in_ram} in RAM and ${variant.blocks_on_ssd} on SSD, of ${variant.blocks}`,
    ...variant.selected_by.map(([name, value]) => `For requests with ${value ? `${name}: ${value}` : `no ${name}`}`),
    ...variant.headers.map(([name, value]) => `  ${name}: ${value}`),
  ];
  const verdict = stored ? "stored" : `not stored: ${reason}`;
  return [`${url} is ${verdict}.`, `Route ${route}, key ${key}`, ...variants.flatMap(describe)].join("\n");
}

byId("inspect").addEventListener("submit", (event) => {
  event.preventDefault();
  const url = event.target.elements.url.value.trim();
  ask("inspection", `inspect?url=${encodeURIComponent(url)}`, {}, describeInspection);
});

const purgeFields = byId("purge").elements;
purgeFields.kind.addEventListener("change", () => {
  purgeFields.value.disabled = purgeFields.kind.value === "all";
});
byId("purge").addEventListener("submit", (event) => {
  event.preventDefault();
  const [kind, value, soft] = [purgeFields.kind.value, purgeFields.value.value.trim(), purgeFields.soft.checked];
  if (kind === "all" && !confirm("Purge everything? All traffic will go to the origins.")) return;
  const body = JSON.stringify({ [kind]: kind === "all" || value, soft });
  const done = ({ warning }) => warning ?? `${soft ? "Made stale" : "Purged"}: ${kind === "all" ? "everything" : value}`;
  ask("purged", "purge", { method: "POST", body }, done);
});

poll();
