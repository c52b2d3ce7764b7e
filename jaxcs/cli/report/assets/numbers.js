/** Numbers as the page shows them, and the elements that hold them. Text only ever enters the page as text. */

function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function smallTable(headings, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, line("th", headings), ...rows.map((cells) => line("td", cells)));
}

const withMinus = (text) => text.replace(/^-/, "−");
const counted = (count) => count.toLocaleString("en");

function significant(value, digits) {
  if (Number.isNaN(value)) return "";
  if (Number.isInteger(value) && Math.abs(value) < 1e6) return withMinus(String(value));
  const rounded = Number(value.toPrecision(digits));
  return withMinus(Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e6 ? rounded.toExponential(digits - 1).replace("+", "") : String(rounded));
}

/** The rule of with_interval in support/display.py: a margin keeps two digits if it starts with 1 or 2, and else one. */
function decimalsFor(margin, value) {
  if (!(margin > 1e-9 * Math.abs(value) && margin < Infinity)) return null;
  return -Math.floor(Math.log10(margin / 3));
}

/** No more than the six digits that the page holds. */
function rounded(value, decimals) {
  if (Number.isNaN(value)) return "";
  if (decimals === null) return significant(value, 3);
  const held = Math.min(decimals, 5 - Math.floor(Math.log10(Math.abs(value))));
  const nearest = held < 0 || held > 100 ? Math.round(value / 10 ** -held) * 10 ** -held : Number(value.toFixed(held));
  const power = Math.floor(Math.log10(Math.abs(nearest)));
  if (nearest && (power < -4 || power >= 6)) return `${(nearest / 10 ** power).toFixed(Math.max(power + held, 0))}e${power}`.replaceAll("-", "−");
  return withMinus((nearest + 0).toFixed(nearest || held < 5 ? Math.max(held, 0) : 0));
}

function withInterval(value, low, high, period) {
  const decimals = decimalsFor((high - low) / 2, value);
  const shown = element("span", {}, rounded(value, decimals));
  if (Number.isNaN(value + low + high)) return shown;
  if (rounded(low, decimals) === rounded(high, decimals)) return shown; // narrower than the digits that the page holds
  const whole = period && high - low > period * (1 - 1e-4);
  shown.append(" ", element("small", {}, whole ? "(unclear)" : `(${rounded(low, decimals)} to ${rounded(high, decimals)})`));
  return shown;
}

const TIMES = new Set(["peak_time", "naive_peak_time", "peak_shift", "offset", "read_time"]);

/** One cell. `of(name)` gives the row's value in a column. */
function cellOf({ name, kind }, of, period) {
  const value = of(name);
  if (kind === "text" || kind === "choice") return value;
  if (kind === "chance") return significant(value, 2);
  if (kind === "interval") return withInterval(value, of(`${name}_low`), of(`${name}_high`), TIMES.has(name) && period);
  if (kind === "error") {
    const error = of(`${name}_se`);
    const decimals = decimalsFor(error, value);
    return element("span", {}, rounded(value, decimals), element("small", {}, Number.isNaN(error) ? "" : ` ± ${rounded(error, decimals)}`));
  }
  if (!name.startsWith("naive_")) return significant(value, 3);
  const corrected = name.slice("naive_".length);
  return rounded(value, decimalsFor((of(`${corrected}_high`) - of(`${corrected}_low`)) / 2, value));
}
