// Small repairs to the theme: search results, tables and figures on a phone, and the menu of a
// page's contents.

// Sphinx uses this in place of its own weights, which put every function's name above the chapter
// that explains it.
var Scorer = {
  objNameMatch: 11,
  objPartialMatch: 1,
  objPrio: {},
  objPrioDefault: -2,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
  score: ([page, , anchor, , score]) =>
    score + (page.startsWith("notebooks/") ? 1 : 0) + (score >= 15 && !anchor ? 100 : 0),
};

document.addEventListener("DOMContentLoaded", () => {
  // An excerpt is the first piece of prose that holds a search word, without the page's buttons,
  // code or TeX.
  if (typeof Search !== "undefined") {
    Search.makeSearchSummary = (html, words, anchor) => {
      const page = new DOMParser().parseFromString(html, "text/html");
      const article = page.querySelector("article.bd-article");
      const part =
        (anchor && page.getElementById(anchor.slice(1))?.closest("section, dl")) || article;
      part.querySelectorAll(".math").forEach((formula) => formula.replaceWith("…"));
      part
        .querySelectorAll(".headerlink, .admonition, details, script, pre")
        .forEach((other) => other.remove());
      const texts = [...part.querySelectorAll("p, td, dt")].map((one) =>
        one.textContent.replace(/\s+/g, " ").trim(),
      );
      const place = (text) =>
        Math.max(...[...words].map((word) => text.toLowerCase().indexOf(word.toLowerCase())));
      const holding = texts.filter((text) => place(text) >= 0);
      const text = holding.find((one) => one.length > 60) ?? holding[0] ?? texts[0] ?? "";
      const start = place(text) > 120 ? text.indexOf(" ", place(text) - 100) : 0;
      const excerpt = text.slice(start).replace(/^(.{220}\S*)\s.*/, "$1 …");
      return Object.assign(document.createElement("p"), {
        className: "context",
        textContent: (start ? "…" : "") + excerpt,
      });
    };
  }

  // A table that is too wide becomes a block for each row. A grid of numbers scrolls instead, by
  // keyboard too.
  const MOST_STACKED_COLUMNS = 12;
  const fitTables = () => {
    for (const table of document.querySelectorAll("article div.cri > table, article table.table")) {
      const headings = [...table.querySelectorAll("thead th")].map((heading) =>
        heading.textContent.trim(),
      );
      table.classList.remove("stacked");
      const frame = table.parentElement;
      if (table.offsetWidth <= frame.clientWidth + 1) continue;
      if (innerWidth > 576 || headings.length > MOST_STACKED_COLUMNS) {
        frame.tabIndex = 0;
        continue;
      }
      table.classList.add("stacked");
      table
        .querySelectorAll("td")
        .forEach((cell) => (cell.dataset.heading = headings[cell.cellIndex] ?? ""));
    }
  };
  let width = innerWidth;
  addEventListener("resize", () => width !== (width = innerWidth) && fitTables());
  document.addEventListener("toggle", fitTables, true);
  addEventListener("load", fitTables);
  fitTables();

  // On a phone a figure keeps a size at which its labels can be read, and scrolls sideways in a
  // frame.
  for (const image of document.querySelectorAll("article figure img")) {
    const frame = Object.assign(document.createElement("div"), { className: "figure-frame" });
    image.replaceWith(frame);
    frame.append(image);
  }

  // On a phone the contents open over the text, and the theme leaves them there after a choice.
  document.addEventListener(
    "click",
    (event) => event.target.closest("dialog a")?.closest("dialog").close(),
    true,
  );
});
