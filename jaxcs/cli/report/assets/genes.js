/** The genes: an overview of the table's rows, and the chosen gene's samples and curves. */

const MOST_GROUPS = 4; // of more, only the chosen row's pair is drawn
const FIXED_MARGIN = { l: 70, r: 10, t: 30, b: 50, autoexpand: false }; // one that grows has every point drawn twice
const MEANS = { identity: (eta) => eta, log: Math.exp, logit: (eta) => 1 / (1 + Math.exp(-eta)) };

async function exploreGenes(section, data) {
  const { columns, parts, rowsEach, counts, drawings } = data.genes;
  const find = (selector) => section.querySelector(selector);
  const values = await unpackTable(parts);
  const compared = data.compares;
  const opened = new Map();
  const table = new Table(section, columns, values, data.period, { choose: drawGene, filtered: later(drawOverview) });
  const [across, up] = (compared ? ["peak_shift", "amplitude_difference"] : ["peak_time", "amplitude"]).map(axisChooser);
  const markChosen = later(() => pointAt(find(".overview"), place(across, table.chosen), place(up, table.chosen)), 300);
  find(".axes").append(up, " against ", across);
  table.sort("p_value");
  table.sort("q_value");
  const clearestFirst = table.order;
  await Promise.all([drawOverview(), table.choose(table.matching[0])]);

  function axisChooser(first, at) {
    const numbers = columns.filter(({ kind }) => kind !== "text" && kind !== "choice");
    const chooser = element("select", { "aria-label": at ? "Vertical axis" : "Horizontal axis" });
    chooser.append(...numbers.map(({ name }) => element("option", { value: name }, name.replaceAll("_", " "))));
    return Object.assign(chooser, { value: first, onchange: drawOverview });
  }

  function isChance(chooser) {
    return /[pq]_value$/.test(chooser.value);
  }

  function place(chooser, row) {
    const value = values.get(chooser.value)[row];
    return isChance(chooser) ? -Math.log10(value) : value;
  }

  function axisOf(chooser) {
    const words = chooser.value.replaceAll("_", " ");
    if (!TIMES.has(chooser.value)) return axis(isChance(chooser) ? `−log10 ${words}` : words, { zeroline: compared });
    const start = chooser.value === "peak_shift" ? -0.5 : 0;
    return timeAxis(words, data, { range: [start - 0.02, start + 1.02].map((share) => share * data.period), zeroline: start < 0 });
  }

  function drawOverview() {
    const passing = new Set(table.passing);
    const placed = clearestFirst.filter((row) => passing.has(row) && Number.isFinite(place(across, row) + place(up, row)));
    const rows = placed.slice(0, MOST_POINTS);
    const kinds = compared ? ["changed", "loss", "gain"] : ["q < 0.05"];
    const kindOf = (row) => (compared ? kinds.indexOf(values.get("change")[row]) : values.get("q_value")[row] < 0.05 ? 0 : -1);
    const traces = [compared ? "no clear change" : "others", ...kinds].map((name, at) => {
      const own = rows.filter((row) => kindOf(row) === at - 1);
      return {
        name: asText(name),
        x: own.map((row) => place(across, row)),
        y: own.map((row) => place(up, row)),
        customdata: own,
        text: own.map((row) => asText(nameOf(row))),
        hoverinfo: "text",
        mode: "markers",
        marker: { size: rows.length > 200 ? 5 : 9, opacity: 0.7, color: at ? data.colours[at - 1] : "#b5b5b5", symbol: SYMBOLS[Math.max(at - 1, 0)] },
      };
    });
    find(".about-overview").textContent = !rows.length ? "No row passes the filters and has both numbers." :
      (placed.length > rows.length ? `The ${counted(rows.length)} clearest of the ${counted(placed.length)} rows` : `All ${counted(rows.length)} rows`) +
      " that pass the filters and have both numbers." +
      (compared ? " A shift means little where the table calls it unclear." : "");
    markChosen();
    return chart(find(".overview"), "Overview", traces, { xaxis: axisOf(across), yaxis: axisOf(up), margin: FIXED_MARGIN }, (row) => table.reveal(row));
  }

  /** With its symbol, if the table has one, and its pair of groups, if there are several. */
  function nameOf(row) {
    const symbol = columns[1].kind === "text" ? values.get(columns[1].name)[row] : "";
    const pair = rowsEach > 1 ? `, ${values.get("group")[row]} − ${values.get("reference")[row]}` : "";
    return table.names[row] + (symbol && ` (${symbol})`) + pair;
  }

  async function drawGene(row) {
    const gene = Math.floor(row / rowsEach);
    const number = Math.floor(gene / drawings.step);
    if (gene < counts.drawn && !opened.has(number)) opened.set(number, unpack(drawings.parts[number]));
    const part = await opened.get(number);
    await new Promise((go) => setTimeout(go)); // the table is painted first
    if (row !== table.chosen) return;
    const inPart = Math.min(drawings.step, counts.drawn - number * drawings.step);
    const own = (name) => {
      const field = part.get(name);
      const width = field?.length / inPart;
      return field?.slice((gene % drawings.step) * width, ((gene % drawings.step) + 1) * width);
    };
    const everyView = part ? drawings.views.map((view, at) => drawn(view, (name) => own(`${at}.${name}`), own("level")?.[0] ?? 0)) : [];
    const inPair = ({ label }) => label === values.get("group")[row] || label === values.get("reference")[row];
    const views = rowsEach > 1 && everyView.length > MOST_GROUPS ? everyView.filter(inPair) : everyView;
    const margin = (drawings.times.at(-1) - drawings.times[0]) / 60;
    const layout = {
      xaxis: timeAxis("time", { ...data, tick: drawings.tick }, { range: [drawings.times[0] - margin, drawings.times.at(-1) + margin] }),
      yaxis: axis(drawings.label, rangeOf(views)),
      annotations: part ? [] : [{ text: "To keep the page small, this gene carries no samples.<br>jaxcs.plots.gene draws any gene.", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 }],
    };
    const dashes = { x: [null], y: [null], name: "naive", mode: "lines", line: { color: GREY, dash: "dash", width: 1.5 } };
    const key = views[0]?.label && views.some((view) => view.corrected) ? [dashes] : [];
    await chart(find(".detail"), nameOf(row), [...views.flatMap(tracesOf), ...key], layout);
    find(".chosen").textContent = nameOf(row);
    find(".about-chosen").replaceChildren(rhythmsOf(views[0]?.label ? views : [{ label: "", of: table.valuesOf(row) }]));
    markChosen();
  }

  function drawn(view, field, level) {
    const along = (weights, nodes) => (weights ? weights.map((row) => row.reduce((sum, weight, at) => sum + weight * nodes[at], 0)) : [...nodes]);
    const mean = (eta) => MEANS[drawings.link](eta + level);
    const eta = along(drawings.ofLine, field("corrected"));
    const margin = along(drawings.ofMargin, field("margin").map((one) => one ** 2)).map((square) => Math.sqrt(Math.max(square, 0)));
    return {
      ...view,
      of: (name) => field(name)[0],
      values: Array.from(field("values"), (value) => value + level),
      curve: eta.map(mean),
      low: eta.map((one, at) => mean(one - margin[at])),
      high: eta.map((one, at) => mean(one + margin[at])),
      naive: view.corrected ? along(drawings.ofLine, field("naive")).map(mean) : [],
    };
  }

  /** A band widens the axis by at most half of what the rest takes, so that a vague one cannot flatten the samples. */
  function rangeOf(views) {
    const ends = (names) => views.flatMap((view) => names.flatMap((name) => view[name])).filter(Number.isFinite)
      .reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
    const [low, high] = ends(["values", "curve", "naive"]);
    const [lowest, highest] = ends(["values", "curve", "naive", "low", "high"]);
    const span = high - low;
    return span > 0 ? { range: [Math.max(lowest, low - span / 2) - span / 20, Math.min(highest, high + span / 2) + span / 20] } : {};
  }

  function tracesOf(view, at) {
    const colour = data.colours[at % data.colours.length];
    const label = asText(view.label);
    const line = { x: drawings.times, mode: "lines", legendgroup: label ? `view${at}` : undefined, showlegend: false, hoverinfo: "skip" };
    const lines = [
      { ...line, meta: "low", y: view.low, line: { width: 0 } },
      { ...line, meta: "high", y: view.high, line: { width: 0 }, fill: "tonexty", fillcolor: `${colour}2a` },
      { ...line, meta: "naive", y: view.naive, name: "naive", showlegend: !label, line: { color: label ? colour : data.colours[1], dash: "dash", width: 1.5 } },
      { ...line, meta: "curve", y: view.curve, name: label || (view.corrected ? "corrected" : "fit"), showlegend: true, line: { color: colour, width: 2.5 } },
    ];
    const samples = {
      ...line,
      meta: "samples",
      x: view.times,
      y: view.values,
      mode: "markers",
      name: label || "samples",
      showlegend: !label || !view.curve.some(Number.isFinite),
      text: view.samples.map((name, sample) => `${asText(name)}: ${significant(view.values[sample], 3)}`),
      hoverinfo: "text",
      marker: { color: label ? colour : GREY, symbol: SYMBOLS[at % SYMBOLS.length], size: view.times.length > 200 ? 4 : 7, opacity: 0.7 },
    };
    return [samples, ...lines.filter((trace) => trace.y.some(Number.isFinite))];
  }

  function rhythmsOf(views) {
    const shown = [["amplitude", "interval"], ["peak_time", "interval"], ["q_value", "chance"], ["status", "choice"]];
    if (!views[0].label && compared) return "";
    const rows = views.map(({ label, of }) => [label, ...shown.map(([name, kind]) => cellOf({ name, kind }, of, data.period))]);
    return smallTable(["", "amplitude", "peak time", "rhythm’s q", "status"], rows);
  }
}
