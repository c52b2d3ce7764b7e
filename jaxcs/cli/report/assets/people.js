/** People's clocks: their offsets from early to late, and the time that each sample of the chosen one shows. */

const MOST_UNUSUAL = 500;

async function explorePeople(section, data) {
  const { columns, parts, mean } = data.people;
  const find = (selector) => section.querySelector(selector);
  const [values, samples] = await Promise.all([unpackTable(parts), unpack(data.people.samples)]);
  const all = Array.from(samples.get("sample").keys());
  const samplesOf = values.get("person").map(() => []);
  all.forEach((at) => samplesOf[samples.get("row")[at]]?.push(at));
  const aliases = samplesOf.map((own) => own.map((at) => folded(samples.get("sample")[at])));
  const table = new Table(section, columns, values, data.period, { choose: drawPerson, filtered: later(drawOverview), aliases });
  const pick = (fields, name, rows) => rows.map((row) => fields.get(name)[row]);
  const thinned = (rows) => rows.filter((_, at) => at % Math.ceil(rows.length / MOST_POINTS) === 0);
  let ranked = [];
  const markChosen = later(() => pointAt(find(".overview"), values.get("offset")[table.chosen], ranked.indexOf(table.chosen) + 1 || NaN), 300);
  table.sort("offset");
  listUnusual();
  await Promise.all([drawOverview(), table.choose(table.matching.find((row) => values.get("status")[row] !== "ok") ?? table.matching[0])]);

  function drawOverview() {
    const offset = values.get("offset");
    ranked = table.passing.toSorted((a, b) => offset[a] - offset[b]);
    const rank = new Map(ranked.map((row, at) => [row, at + 1]));
    const traces = ["ok", "suspect"].map((status, at) => {
      const rows = thinned(ranked.filter((row) => values.get("status")[row] === status));
      const reach = (end) => rows.map((row) => Math.abs(values.get(`offset_${end}`)[row] - offset[row]));
      return {
        name: at ? "has a suspect sample" : "offset, with its interval",
        x: pick(values, "offset", rows),
        y: rows.map((row) => rank.get(row)),
        error_x: { array: reach("high"), arrayminus: reach("low"), width: 0, thickness: 1, color: `${data.colours[at]}70` },
        customdata: rows,
        text: pick(values, "person", rows).map(asText),
        hoverinfo: "text",
        mode: "markers",
        marker: { color: data.colours[at], symbol: at ? "x" : "circle", size: 7 },
      };
    });
    find(".about-overview").textContent = ranked.length > MOST_POINTS ? `At most ${counted(MOST_POINTS)} of each kind are drawn, evenly spread.` : "";
    markChosen();
    const layout = { xaxis: timeAxis("offset", { ...data, tick: null }, { zeroline: true }), yaxis: axis("people, from early to late", { showticklabels: false, ticks: "" }) };
    return chart(find(".overview"), "Offsets", traces, layout, (row) => table.reveal(row));
  }

  async function drawPerson(row) {
    const trace = (name, rows, marker) => ({
      name,
      x: pick(samples, "x", rows),
      y: pick(samples, "y", rows),
      customdata: pick(samples, "row", rows),
      text: pick(samples, "sample", rows).map(asText),
      hoverinfo: "text",
      mode: "markers",
      marker,
    });
    const traces = [
      { name: "the average clock", x: [0, data.period], y: [-mean, data.period - mean], mode: "lines", line: { color: GREY, width: 1 }, hoverinfo: "skip" },
      trace("all samples", thinned(all), { color: "#b5b5b5", size: 5 }),
      trace("this person's", samplesOf[row], { color: data.colours[0], size: 10 }),
      trace("suspect", all.filter((at) => samples.get("status")[at] === "suspect"), { color: data.colours[1], size: 8, symbol: "x" }),
    ];
    const ticks = Array.from({ length: 17 }, (_, at) => ((at - 6) * data.period) / 4);
    const ticktext = ticks.map((time) => significant((time + 2 * data.period) % data.period, 3));
    const layout = { xaxis: timeAxis("recorded time", data), yaxis: timeAxis("read time", { ...data, tick: null }, { tickvals: ticks, ticktext }) };
    await chart(find(".detail"), table.names[row], traces, layout, (other) => table.reveal(other));
    find(".chosen").textContent = table.names[row] + (values.has("group") ? `, ${values.get("group")[row]}` : "");
    find(".about-chosen").replaceChildren(listed(samplesOf[row]));
    markChosen();
  }

  function listed(rows) {
    const cells = (at) => {
      const of = (name) => samples.get(name)[at];
      const [low, high] = [of("read_time_low"), of("read_time_high")];
      const offset = rounded(of("offset"), decimalsFor((high - low) / 2, 1));
      return [of("sample"), significant(of("time"), 4), withInterval(of("read_time"), low, high, data.period), offset, of("status")];
    };
    return smallTable(["sample", "recorded time", "read time", "offset", "status"], rows.map(cells));
  }

  function listUnusual() {
    const rows = all.filter((at) => samples.get("status")[at] !== "ok");
    const heading = `Samples that are suspect or have no recorded time${rows.length > MOST_UNUSUAL ? `: the first ${MOST_UNUSUAL}` : ""}`;
    if (rows.length) find(".unusual").append(element("h3", {}, heading), listed(rows.slice(0, MOST_UNUSUAL)));
  }
}
