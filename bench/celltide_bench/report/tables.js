
// Tables that sort by any column. A long one has pages and a search box, so that every row can be reached.

const naturalOrder = new Intl.Collator("en", { numeric: true }); // puts Cell9 before Cell10

/** Adds an element to `parent`, and returns it. Content that is a string becomes text, never markup. */
function addElement(parent, tag, content = "", properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(content);
  return parent.appendChild(node);
}

/** Compares two values of a column. `direction` is 1 or -1, and a missing value comes last in both. */
function compareValues(one, other, direction) {
  if (one == null) {
    return other == null ? 0 : 1;
  }
  if (other == null) {
    return -1;
  }
  return direction * (typeof one === "string" ? naturalOrder.compare(one, other) : one - other);
}

/**
 * Fills the table with this id, with a row for each of `items`, at first in their order.
 *
 * A column has a `heading`, and `value(item)`, by which it sorts. It may have `show(value, item)`, which gives its text
 * or its element; a `meaning`, for its tooltip; and `ascending`, if the first click is to put the least value on top.
 * With more items than `pageRows`, it has pages. `textOf(item)` is what the search box looks in.
 */
class SortedTable {
  constructor(id, columns, items, { pageRows = items.length, textOf = () => "" } = {}) {
    this.table = element(id);
    this.columns = columns;
    this.items = items;
    this.pageRows = pageRows;
    this.textOf = textOf;
    this.sorting = null; // the column and the direction
    this.search = "";
    this.page = 0;
    this.headings = this.addHeadings();
    this.body = this.table.createTBody();
    this.pager = items.length > this.pageRows ? this.addPager() : null;
    this.arrange();
  }

  addHeadings() {
    const row = this.table.createTHead().insertRow();
    return this.columns.map((column) => {
      const heading = addElement(row, "th", "", { scope: "col", title: column.meaning ?? "" });
      addElement(heading, "button", column.heading).addEventListener("click", () => this.sortBy(column));
      return heading;
    });
  }

  addPager() {
    const bar = document.createElement("p");
    bar.className = "pager";
    bar.id = `${this.table.id}-pager`;
    this.table.after(bar);
    const input = addElement(bar, "input", "", { type: "search", placeholder: "Find a cell", ariaLabel: "Find a cell" });
    input.addEventListener("input", () => {
      this.search = input.value.trim().toLowerCase();
      this.arrange();
    });
    const place = addElement(bar, "span", "", { ariaLive: "polite" });
    const previous = addElement(bar, "button", "‹", { ariaLabel: "Previous page" });
    const next = addElement(bar, "button", "›", { ariaLabel: "Next page" });
    previous.addEventListener("click", () => this.showPage(this.page - 1));
    next.addEventListener("click", () => this.showPage(this.page + 1));
    return { place, previous, next };
  }

  /** A second click on the same column turns the order round. */
  sortBy(column) {
    let direction = column.ascending ? 1 : -1;
    if (this.sorting?.column === column) {
      direction = -this.sorting.direction;
    }
    this.sorting = { column, direction };
    for (const heading of this.headings) {
      heading.removeAttribute("aria-sort");
    }
    this.headings[this.columns.indexOf(column)].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    this.arrange();
  }

  /** Picks and orders the items, and shows their first page. */
  arrange() {
    this.chosen = this.items.filter((item) => this.textOf(item).toLowerCase().includes(this.search));
    if (this.sorting) {
      const { column, direction } = this.sorting;
      this.chosen.sort((one, other) => compareValues(column.value(one), column.value(other), direction));
    }
    this.showPage(0);
  }

  showPage(page) {
    this.page = page;
    const first = page * this.pageRows;
    const end = Math.min(first + this.pageRows, this.chosen.length);
    this.body.replaceChildren();
    for (const item of this.chosen.slice(first, end)) {
      this.addRow(item);
    }
    if (this.pager) {
      const total = this.chosen.length;
      this.pager.place.textContent = total ? `${first + 1}–${end} of ${total.toLocaleString("en")}` : "none";
      this.pager.previous.disabled = page === 0;
      this.pager.next.disabled = end === total;
    }
  }

  addRow(item) {
    const row = this.body.insertRow();
    for (const { value, show = String } of this.columns) {
      const shown = value(item);
      addElement(row, "td", shown == null ? "–" : show(shown, item));
    }
  }
}
