/** A table that can be searched, sorted, filtered and saved. Only one page of its rows is in the document. */

const PAGE = 12;
const NUMBER = String.raw`[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?`;

/** A test of numbers from "<0.05", ">=1", "6..12" or "3"; or null. With a period, a range runs forwards round the clock. */
function numberFilter(text, isChance, period) {
  const plain = text.replaceAll("−", "-").replaceAll(",", ".").replace("≤", "<=").replace("≥", ">=").replaceAll(" ", "").toLowerCase();
  const range = plain.match(new RegExp(`^(${NUMBER})(?:\\.\\.|to)(${NUMBER})$`));
  if (range) {
    const [low, high] = range.slice(1).map(Number);
    if (!period) return (value) => value >= Math.min(low, high) && value <= Math.max(low, high);
    const after = (time) => (((time - low) % period) + period) % period;
    return (value) => after(value) <= (high - low >= period ? period : after(high));
  }
  const single = plain.match(new RegExp(`^(<=|>=|<|>|=)?(${NUMBER})$`));
  if (!single) return null;
  const limit = Number(single[2]);
  return {
    "<": (value) => value < limit,
    "<=": (value) => value <= limit,
    ">": (value) => value > limit,
    ">=": (value) => value >= limit,
    "=": (value) => value === limit,
  }[single[1] ?? (isChance ? "<" : "=")];
}

/** A list as a spreadsheet, R or a person writes it. Spaces part its names only if nothing else does. */
function namesIn(text) {
  const bare = text.replace(/[“”]/g, '"').replace(/"\s+"/g, '","').replace(/^(?:c\(|\[)(.*)[)\]]$/s, "$1");
  const parts = bare.split([/[\n\t]/, /[,;]/, /\s/].find((mark) => mark.test(bare)) ?? "\n");
  return parts.flatMap((part) => (/["'],\s*["']/.test(part) ? part.split(",") : part)).map((name) => name.replace(/^[\s"']+|[\s"',]+$/g, "")).filter(Boolean);
}

const folded = (text) => text.normalize("NFC").toLowerCase();
const NATURAL = new Intl.Collator("en", { numeric: true });

class Table {
  /** `hooks` has choose(row) and filtered(); and perhaps aliases, which are more names for each row. */
  constructor(section, columns, values, period, hooks) {
    Object.assign(this, { section, columns, values, period, hooks });
    this.names = values.get(columns[0].name);
    this.texts = columns.filter(({ kind }) => kind === "text").map(({ name }) => values.get(name).map(folded));
    this.order = Array.from(this.names.keys());
    this.filters = new Map();
    this.ticked = new Set();
    this.chosen = null;
    this.buildHead();
    this.listen();
  }

  find = (selector) => this.section.querySelector(selector);
  valuesOf = (row) => (name) => this.values.get(name)?.[row] ?? NaN;

  buildHead() {
    const heading = (column) => {
      const button = element("button", {}, column.name.replaceAll("_", " "));
      button.onclick = () => this.sort(column.name, this.sorted === column.name && !this.descending);
      return element("th", { class: column.kind, "data-column": column.name }, button);
    };
    const filters = this.columns.map((column) => element("th", { class: column.kind }, this.filterFor(column)));
    this.find("thead").append(
      element("tr", {}, element("th"), ...this.columns.map(heading)),
      element("tr", { class: "filters" }, element("th"), ...filters),
    );
  }

  filterFor({ name, kind }) {
    if (kind === "text") return "";
    const attributes = { "aria-label": `Filter ${name}`, "data-filter": name };
    const choices = kind === "choice" ? [...new Set(this.values.get(name))].sort(NATURAL.compare) : null;
    const field = choices
      ? element("select", attributes, element("option", { value: "" }, "all"), ...choices.map((one, at) => element("option", { value: at }, one)))
      : element("input", { ...attributes, placeholder: kind === "chance" ? "below" : "filter" });
    field.oninput = () => {
      const text = field.value.trim();
      const test = !text ? null : choices ? (value) => value === choices[text] : numberFilter(text, kind === "chance", TIMES.has(name) && this.period);
      field.setCustomValidity(text && !test ? "Write <0.05, >1 or 6..12" : "");
      test ? this.filters.set(name, test) : this.filters.delete(name);
      this.filter();
      this.hooks.filtered();
    };
    return field;
  }

  listen() {
    const search = this.find(".search");
    search.oninput = () => this.search(true);
    search.onkeydown = (event) => void (event.key === "Enter" && event.preventDefault());
    this.find(".reset").onclick = () => this.reset();
    this.find(".previous").onclick = () => this.show(this.page - 1);
    this.find(".next").onclick = () => this.show(this.page + 1);
    this.find(".save-matching").onclick = () => this.save(this.matching);
    this.find(".save-ticked").onclick = () => this.save(this.order.filter((row) => this.ticked.has(row)));
  }

  reset() {
    for (const field of this.section.querySelectorAll("[data-filter], .search")) {
      field.value = "";
      field.setCustomValidity("");
    }
    this.filters.clear();
    this.filter();
    this.hooks.filtered();
  }

  /** What is missing comes last, either way. */
  sort(name, descending = false) {
    Object.assign(this, { sorted: name, descending });
    const values = this.values.get(name);
    const isText = Array.isArray(values);
    const missing = (row) => (isText ? values[row] === "" : Number.isNaN(values[row]));
    const compare = isText ? (a, b) => NATURAL.compare(values[a], values[b]) : (a, b) => values[a] - values[b] || 0;
    const present = this.order.filter((row) => !missing(row)).sort(descending ? (a, b) => compare(b, a) : compare);
    this.order = present.concat(this.order.filter(missing));
    for (const heading of this.section.querySelectorAll("th[data-column]")) {
      heading.setAttribute("aria-sort", heading.dataset.column !== name ? "none" : descending ? "descending" : "ascending");
    }
    this.filter();
  }

  filter() {
    const tests = [...this.filters].map(([name, test]) => [this.values.get(name), test]);
    this.passing = this.order.filter((row) => tests.every(([values, test]) => test(values[row])));
    this.search(false);
  }

  /** Any part of a name, with whole names first. If none has that text, it is read as a list of whole names. */
  search(andChoose) {
    const text = folded(this.find(".search").value.trim());
    const names = (row) => this.texts.map((column) => column[row]).concat(this.hooks.aliases?.[row] ?? []);
    const holds = (row) => this.texts.some((column) => column[row].includes(text)) || this.hooks.aliases?.[row].some((name) => name.includes(text));
    let absent = [];
    let found = text ? this.order.filter(holds) : this.order;
    if (text && !found.length) {
      const typed = namesIn(this.find(".search").value.trim());
      const wanted = new Set(typed.map(folded));
      const spellings = (row) => names(row).flatMap((name) => [name, name.replace(/(?<=^ens\w+)\.\d+$/, "")]); // Ensembl's versions
      found = this.order.filter((row) => spellings(row).some((name) => wanted.has(name)));
      const seen = new Set(found.flatMap(spellings));
      absent = typed.filter((name) => !seen.has(folded(name)));
    } else if (text) {
      const whole = new Set(found.filter((row) => names(row).includes(text)));
      found = [...whole, ...found.filter((row) => !whole.has(row))];
    }
    const passing = text && this.filters.size ? new Set(this.passing) : null;
    this.matching = !text ? this.passing : passing ? found.filter((row) => passing.has(row)) : found;
    const hidden = text ? found.length - this.matching.length : 0;
    const notice = [absent.length && `Not found: ${absent.slice(0, 30).join(", ")}${absent.length > 30 ? ", …" : "."}`, hidden && `The filters hide ${counted(hidden)} more.`];
    Object.assign(this.find(".not-found"), { textContent: notice.filter(Boolean).join(" "), hidden: !notice.some(Boolean) });
    this.show(0);
    if (andChoose && text && this.matching.length) this.choose(this.matching[0]);
  }

  show(page) {
    const last = Math.max(Math.ceil(this.matching.length / PAGE) - 1, 0);
    this.page = Math.min(Math.max(page, 0), last);
    const rows = this.matching.slice(this.page * PAGE, (this.page + 1) * PAGE);
    this.find("tbody").replaceChildren(...rows.map((row) => this.line(row)));
    const span = rows.length ? `${counted(this.page * PAGE + 1)}–${counted(this.page * PAGE + rows.length)} of ` : "";
    this.find(".count").textContent = `${span}${counted(this.matching.length)} ${this.matching.length === 1 ? "row" : "rows"}`;
    this.find(".previous").disabled = this.page === 0;
    this.find(".next").disabled = this.page === last;
    this.find(".save-matching").disabled = !rows.length;
    this.showTicked();
  }

  showTicked() {
    Object.assign(this.find(".save-ticked"), { textContent: `Save ticked (${this.ticked.size})`, disabled: !this.ticked.size });
  }

  line(row) {
    const box = element("input", { type: "checkbox", "aria-label": `Tick ${this.names[row]}` });
    box.checked = this.ticked.has(row);
    box.onchange = () => {
      box.checked ? this.ticked.add(row) : this.ticked.delete(row);
      this.showTicked();
    };
    const cells = this.columns.map((column) =>
      element("td", { class: column.kind, "data-column": column.name }, cellOf(column, this.valuesOf(row), this.period)),
    );
    const line = element("tr", { tabindex: 0, "data-row": row, "aria-selected": row === this.chosen }, element("td", {}, box), ...cells);
    line.onclick = () => this.choose(row);
    line.onkeydown = (event) => {
      const step = { Enter: 0, ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (event.key === " " && event.target === line) box.click();
      else if (step !== undefined) this.step(row, step);
      else return;
      event.preventDefault();
    };
    return line;
  }

  step(row, by) {
    const next = this.matching[this.matching.indexOf(row) + by] ?? row;
    this.reveal(next);
    this.find(`tr[data-row="${next}"]`).focus();
  }

  choose(row) {
    this.chosen = row;
    for (const line of this.find("tbody").children) line.setAttribute("aria-selected", line.dataset.row === String(row));
    return this.hooks.choose(row);
  }

  /** Turn to a row's page, and drop a search or a filter that hides it. */
  reveal(row) {
    if (!this.passing.includes(row)) this.reset();
    if (!this.matching.includes(row)) {
      this.find(".search").value = "";
      this.search(false);
    }
    this.show(Math.floor(this.matching.indexOf(row) / PAGE));
    return this.choose(row);
  }

  /** As CSV. An apostrophe keeps a spreadsheet from running a name, as in the command's own tables. */
  save(rows) {
    const quoted = (text) => {
      const safe = /^[=+\-@\t\r]/.test(text) && !new RegExp(`^${NUMBER}$`).test(text) ? `'${text}` : text;
      return /[",\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
    };
    const cell = (value) => (typeof value === "string" ? quoted(value) : Number.isNaN(value) ? "" : Number(value.toPrecision(6)));
    const names = this.columns.flatMap(({ name, kind }) => ({ interval: [name, `${name}_low`, `${name}_high`], error: [name, `${name}_se`] })[kind] ?? [name]);
    const lines = [names.map(quoted), ...rows.map((row) => names.map((name) => cell(this.values.get(name)[row])))];
    const file = new Blob([lines.map((cells) => cells.join(",") + "\n").join("")], { type: "text/csv" });
    const link = element("a", { href: URL.createObjectURL(file), download: `${this.section.id}.csv` });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  }
}
