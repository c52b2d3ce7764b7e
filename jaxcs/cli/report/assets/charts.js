/** What all charts share. */

const GREY = "#8a8a8a";
const SYMBOLS = ["circle", "square", "triangle-up", "diamond", "triangle-down", "triangle-left", "triangle-right", "cross"];
const MOST_POINTS = 1000; // each is an element, and drawing them is much of the time that the page takes to open

/** Plotly reads some tags, templates and mathematics in its labels. */
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%", "&#37;").replaceAll("$", "&#36;");

function axis(title, more = {}) {
  return { title: { text: asText(title), standoff: 6 }, zeroline: false, showline: true, gridcolor: "#eef0f3", ticks: "outside", automargin: true, exponentformat: "e", minexponent: 6, ...more };
}

function timeAxis(title, data, more = {}) {
  return axis(data.unit ? `${title} (h)` : title, { ...(data.tick && { tick0: 0, dtick: data.tick }), ...more });
}

/** The page heads each chart itself, so only a saved picture needs a title. */
function savePicture(place) {
  const name = place.dataset.name;
  const title = { text: asText(name), y: 0.98, yanchor: "top", font: { size: 14 } };
  const figure = { data: place.data, layout: { ...place.layout, title, margin: { ...place.layout.margin, t: 70 } } };
  Plotly.downloadImage(figure, { format: "svg", width: 600, height: 420, filename: name.replace(/[^\p{L}\p{N}.-]+/gu, "_").slice(0, 80) });
}

/** `onPoint` hears the row of a point that is clicked. */
async function chart(place, name, traces, layout, onPoint) {
  await plotlyReady;
  const common = {
    margin: { l: 50, r: 10, t: 28, b: 40 },
    font: { family: "system-ui, sans-serif", size: 12 },
    hovermode: "closest",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    modebar: { orientation: "v" },
    showlegend: true,
  };
  const config = {
    responsive: true,
    displaylogo: false,
    typesetMath: false,
    modeBarButtons: [[{ name: "save", title: "Save as SVG", icon: Plotly.Icons.camera, click: savePicture }, "zoom2d", "pan2d", "resetScale2d"]],
  };
  place.dataset.name = name;
  await Plotly.react(place, traces, { ...common, ...layout }, config);
  place.removeAllListeners("plotly_click");
  if (onPoint) place.on("plotly_click", ({ points }) => Number.isInteger(points[0].customdata) && onPoint(points[0].customdata));
}

/** An arrow to the chosen point. It is cheaper to move than a trace. */
function pointAt(place, x, y) {
  const arrow = { x, y, text: "", ax: 18, ay: -18, arrowhead: 2, arrowwidth: 2, standoff: 3 };
  return place.layout && Plotly.relayout(place, { annotations: Number.isFinite(x + y) ? [arrow] : [] });
}

/** Do slow work once, after the table has been painted and the typing has paused. */
function later(work, wait = 120) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(work, wait);
  };
}
