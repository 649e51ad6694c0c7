// The monitor page: a search box, one firm's card and a screener, from the tables that its notebook
// saves. Tables arrive as scripts, since a page opened from disk may not fetch. Their text is never
// set as markup.
(() => {
  const root = document.currentScript.src.replace(/_static\/[^/]*$/, "");
  const MOST_MATCHES = 8;
  const NOTABLE = 1.1; // a factor on the PD
  const [RED, BLUE] = ["#d55e00", "#2b8cc4"];

  const add = (parent, tag, properties = {}) =>
    parent.appendChild(Object.assign(document.createElement(tag), properties));
  const say = (parent, textContent) => add(parent, "p", { textContent });
  const loading = {};
  const load = (path) =>
    (loading[path] ??= new Promise((onload, fail) => {
      const onerror = () => {
        delete loading[path];
        fail(
          new Error(
            `${path} could not be loaded. Check the connection, ` +
              `or copy the book's whole html folder.`,
          ),
        );
      };
      add(document.head, "script", { src: root + path, onload, onerror });
    }));
  const data = async (name) => {
    await load(`page_data/${name}.js?v=${box.dataset.version}`);
    return window.criData[name];
  };
  const records = ({ columns, data }) =>
    data.map((row) => Object.fromEntries(columns.map((name, at) => [name, row[at]])));

  const digits = (value, count) =>
    value.toLocaleString("en", {
      minimumSignificantDigits: count,
      maximumSignificantDigits: count,
    });
  const percent = (share) =>
    share == null
      ? "–"
      : share < 1e-5
        ? "<0.001%"
        : `${digits(100 * share, share < 0.01 ? 2 : 3)}%`;
  const times = (factor) =>
    factor == null ? "–" : `×${factor < 10 ? factor.toFixed(2) : Math.round(factor)}`;
  const day = (text) =>
    new Date(text).toLocaleDateString("en-GB", { dateStyle: "long", timeZone: "UTC" });
  const title = (firm) => [firm.name, `(${firm.ticker ?? firm.firm_id})`].filter(Boolean).join(" ");
  const table = (parent, caption, headings, rows) => {
    const made = add(parent, "table");
    made.createCaption().textContent = caption;
    const line = (row, tag, texts) =>
      texts.forEach((textContent, at) =>
        add(row, tag, { textContent, className: at ? "number" : "text" }),
      );
    line(made.createTHead().insertRow(), "th", headings);
    const body = made.createTBody();
    rows.forEach((texts) => line(body.insertRow(), "td", texts));
  };

  let box, about, firms;

  // Exchanges write one ticker as BRK.B, BRK/B or BRK-B, and one name as JPMorgan or J P Morgan.
  const asTicker = (text) =>
    text
      .trim()
      .toUpperCase()
      .replace(/[./\s]+/g, "-");
  const asWords = (text) =>
    text
      .toLowerCase()
      .normalize("NFD")
      .replace(/[\p{M}'’.]/gu, "")
      .match(/[\p{L}\p{N}]+/gu) ?? [];
  const [TICKER, ID, OTHER_CLASS, NAME] = [0, 1, 2, 3];
  function matches(text) {
    const ticker = asTicker(text);
    const words = asWords(text);
    const letters = words.join("");
    const tests = [
      (firm) => firm.spelt === ticker,
      (firm) => firm.firm_id?.toUpperCase() === text.trim().toUpperCase(),
      (firm) =>
        firm.spelt.replace(/-[A-Z]$/, "") === ticker.replace(/-[A-Z]$/, "") ||
        firm.spelt.replace("-", "") === ticker,
      (firm) => letters.length > 2 && firm.letters.startsWith(letters),
      (firm) => firm.spelt.startsWith(ticker),
      (firm) => letters && words.every((word) => firm.words.some((own) => own.startsWith(word))),
      (firm) => letters.length > 3 && firm.letters.includes(letters),
    ];
    const found = ticker
      ? firms.map((firm) => ({ firm, fit: tests.findIndex((test) => test(firm)) }))
      : [];
    // A ticker can pass from firm to firm. Its last holder comes first, and of like names the
    // largest.
    const later = (a, b) => (b.firm.date ?? "").localeCompare(a.firm.date ?? "");
    const larger = (a, b) => about.sizes.indexOf(b.firm.size) - about.sizes.indexOf(a.firm.size);
    return found
      .filter(({ fit }) => fit >= 0)
      .sort(
        (a, b) =>
          a.fit - b.fit ||
          (a.fit <= OTHER_CLASS && later(a, b)) ||
          larger(a, b) ||
          later(a, b) ||
          a.firm.letters.length - b.firm.letters.length,
      );
  }
  function link(parent, firm, textContent) {
    const opens = (key) => key && matches(key)[0].firm === firm;
    const shared = (key) => firms.holders.get(asTicker(key)) > Number(key === firm.ticker);
    const key =
      [firm.ticker, firm.firm_id].find((one) => one && (!shared(one) || opens(one))) ??
      `row:${firms.indexOf(firm)}`;
    return add(parent, "a", { textContent, href: `#${encodeURIComponent(key)}` });
  }
  function listMatches(parent, text, found) {
    if (!found.length) return say(parent, `No firm matches “${text}”. ${about.scope}`);
    const list = add(parent, "ul");
    for (const { firm } of found.slice(0, MOST_MATCHES)) {
      const item = add(list, "li");
      link(item, firm, title(firm));
      add(item, "span", {
        textContent: ` ${firm.scored ? `PD ${percent(firm.pd_12m)}` : firm.status}`,
      });
    }
    if (found.length > MOST_MATCHES)
      say(
        parent,
        `${(found.length - MOST_MATCHES).toLocaleString("en")} more match. Type on to narrow them.`,
      );
    if (found[0].fit > NAME) say(parent, `No firm has just this ticker or name. ${about.scope}`);
  }
  function searchBox() {
    const form = add(box, "form", { role: "search" });
    const label = add(form, "label", { textContent: "Ticker, name or id" });
    const input = add(label, "input", {
      type: "search",
      autocomplete: "off",
      spellcheck: false,
      enterKeyHint: "go",
    });
    const results = add(form, "div", { className: "matches", ariaLive: "polite" });
    input.oninput = () => {
      results.replaceChildren();
      if (input.value.trim()) listMatches(results, input.value, matches(input.value));
    };
    form.onsubmit = (event) => {
      event.preventDefault();
      results.querySelector("a")?.click();
    };
    results.onclick = (event) =>
      event.target.closest("a") && setTimeout(() => form.reset() ?? results.replaceChildren());
    form.onkeydown = (event) => {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (!step) return;
      event.preventDefault();
      const stops = [input, ...results.querySelectorAll("a")];
      stops[stops.indexOf(document.activeElement) + step]?.focus();
    };
  }

  async function chart(parent, description, traces, layout) {
    const place = add(parent, "div", { className: "chart", role: "img", ariaLabel: description });
    await load("_static/lib/plotly.js");
    if (!place.isConnected) return;
    const axis = (own) => ({
      gridcolor: "#8884",
      zeroline: false,
      fixedrange: true,
      automargin: true,
      ...own,
    });
    const style = {
      font: { size: 12, color: getComputedStyle(box).color },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      margin: { l: 10, r: 14, t: 22, b: 10 },
      legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom" },
      dragmode: false,
    };
    const settings = { displayModeBar: false, responsive: true, typesetMath: false };
    window.Plotly.newPlot(
      place,
      traces,
      { ...style, ...layout, xaxis: axis(layout.xaxis), yaxis: axis(layout.yaxis) },
      settings,
    );
  }
  function history(card, firm, own) {
    const x = own.month.map((month) =>
      new Date(Date.UTC(Math.floor(month / 12), (month % 12) + 1, 0)).toISOString().slice(0, 10),
    );
    const line = (name, y, style) => ({
      name,
      x,
      y,
      mode: "lines+markers",
      marker: { size: 3 },
      line: style,
    });
    const inSample = (wanted) =>
      own.pd.map((value, at) => (Boolean(own.in_sample[at]) === wanted ? value : null));
    const traces = [
      line(about.history, inSample(false), { color: RED }),
      line("In sample", inSample(true), { color: RED, dash: "dot", width: 1 }),
      line("Its sector's median", own.peers, { color: BLUE }),
    ].filter(({ y }) => y.some((value) => value != null));
    const marks = {
      shapes: (own.exits ?? []).map(([date]) => ({
        type: "line",
        x0: date,
        x1: date,
        yref: "paper",
        y0: 0,
        y1: 1,
        line: { dash: "dash", color: "#888" },
      })),
      annotations: (own.exits ?? []).map(([date, isDefault]) => ({
        x: date,
        yref: "paper",
        y: 1,
        xanchor: "right",
        yanchor: "bottom",
        showarrow: false,
        text: isDefault ? "Default" : "Left the market",
      })),
    };
    const logs = traces.flatMap(({ y }) => y.filter(Boolean).map(Math.log10));
    const steps =
      Math.max(...logs) - Math.min(...logs) > 2
        ? [1]
        : Math.max(...logs) - Math.min(...logs) > 0.6
          ? [1, 2, 5]
          : [1, 1.5, 2, 3, 4, 5, 7];
    const tickvals = [-5, -4, -3, -2, -1, 0, 1, 2].flatMap((power) =>
      steps.map((step) => Number(`${step}e${power}`)),
    );
    const ticktext = tickvals.map((value) => `${value}%`);
    const yaxis = {
      type: "log",
      tickvals,
      ticktext,
      hoverformat: ".3g",
      title: { text: "One-year PD (log scale)" },
    };
    add(card, "h3", { textContent: "Its history" });
    const drawn = [
      chart(
        card,
        `The one-year PD of ${title(firm)} by month, beside its sector's median`,
        traces,
        { yaxis, showlegend: true, ...marks },
      ),
    ];
    if (own.in_sample.some(Boolean))
      say(
        card,
        "The dotted part is in sample: its model was fitted to what came later, " +
          "so it is no forecast.",
      );
    if (own.dtd?.some((value) => value != null)) {
      add(card, "h3", { textContent: "Its distance to default" });
      say(
        card,
        "The gap between its assets and its debt, in standard deviations of the assets. " +
          "Lower is riskier.",
      );
      drawn.push(
        chart(card, "Its distance to default by month", [line("DTD", own.dtd, { color: RED })], {
          yaxis: { title: { text: "DTD" } },
          ...marks,
        }),
      );
    }
    return Promise.all(drawn);
  }
  function reasons(card, heading, sentence, factors) {
    if (!factors) return;
    add(card, "h3", { textContent: heading });
    say(card, sentence(factors.reduce((product, [, factor]) => product * factor, 1)));
    const size = ([, factor]) => Math.abs(Math.log(factor));
    const notable = factors
      .filter((one) => size(one) > Math.log(NOTABLE))
      .sort((a, b) => size(b) - size(a));
    const rest = factors.filter((one) => !notable.includes(one));
    if (rest.length)
      notable.push([
        notable.length ? "Everything else" : "Several small differences",
        rest.reduce((product, [, factor]) => product * factor, 1),
      ]);
    const widest = Math.max(Math.log(4), ...notable.map(size));
    const list = add(card, "ul", { className: "reasons" });
    for (const one of notable) {
      const item = add(list, "li");
      add(item, "span", { textContent: one[0] });
      add(item, "span", { textContent: times(one[1]), className: "number" });
      add(add(item, "span", { className: "track" }), "span", {
        className: one[1] > 1 ? "riskier" : "safer",
      }).style.width = `${(50 * size(one)) / widest}%`;
    }
  }
  async function showFirm(card, firm) {
    const own = firm.piece == null ? null : (await data(`firms_${firm.piece}`))[firm.firm_id];
    if (!card.isConnected) return;
    say(
      card,
      [
        firm.sector,
        firm.economy,
        firm.size && `${firm.size} of firms by market value`,
        firm.firm_id && `id ${firm.firm_id}`,
      ]
        .filter(Boolean)
        .join(" · "),
    );
    if (firm.note) add(card, "p", { textContent: firm.note, className: "fate" });
    if (!own) return;
    const figures = add(card, "dl", { className: "figures" });
    const figure = (name, value, gloss) => {
      const part = add(figures, "div");
      add(part, "dt", { textContent: name });
      add(part, "dd", { textContent: value, className: "value" });
      add(part, "dd", { textContent: gloss });
    };
    const basis = own.basis ? `, ${own.basis}` : "";
    figure(
      firm.scored ? "One-year PD" : "Its last one-year PD",
      percent(firm.pd_12m),
      `its chance of default within a year, on ${day(firm.date)}${basis}`,
    );
    figure(
      "Percentile",
      firm.percentile.toFixed(firm.percentile > 99 ? 1 : 0),
      "among all firms that day; 100 is the riskiest",
    );
    figure(
      "Letter",
      firm.rating ?? "–",
      `restates the PD, and rests on ${firm.rating_basis ?? "that PD alone"}`,
    );
    const against = (ratio) =>
      `A typical firm of its economy had a PD of ${percent(own.explained / ratio)}. ` +
      `These factors multiply that to ${percent(own.explained)}` +
      `${firm.scored ? "" : ", its last PD by today's model"}.`;
    reasons(card, "Why", against, own.why);
    for (const [months, words] of [
      [1, "a month"],
      [12, "a year"],
    ]) {
      const since = (ratio) =>
        `By today's model, its PD went from ${percent(own.explained / ratio)} ` +
        `to ${percent(own.explained)}.`;
      reasons(card, `What changed in ${words}`, since, own[`change_${months}m`]);
    }
    add(card, "h3", { textContent: "Further ahead" });
    const horizon = (months) =>
      months % 12
        ? `${months} month${months > 1 ? "s" : ""}`
        : `${months / 12} year${months > 12 ? "s" : ""}`;
    const curve = about.horizons
      .map((months, at) => [months, own.curve[at]])
      .filter(([, value]) => value != null);
    const beyond = (months) => (months > (own.reach ?? Infinity) ? " (extrapolated)" : "");
    table(
      card,
      "The term structure of its PD",
      ["Default within", "Chance"],
      curve.map(([months, value]) => [horizon(months) + beyond(months), percent(value)]),
    );
    const drawn = history(card, firm, own);
    if (own.ratios) {
      add(card, "h3", { textContent: "Its accounts" });
      table(
        card,
        `The statement in force on ${day(firm.date)}`,
        ["Ratio", "The firm", "Its sector's median"],
        own.ratios.map(([name, ...values]) => [
          name,
          ...values.map((value) => value?.toFixed(3) ?? "–"),
        ]),
      );
    }
    await drawn;
  }
  const bookTitle = document.title;
  function route(shown, { focus }) {
    shown.querySelectorAll(".js-plotly-plot").forEach((plot) => window.Plotly.purge(plot));
    shown.replaceChildren();
    document.title = bookTitle;
    let text = location.hash.slice(1);
    try {
      text = decodeURIComponent(text);
    } catch {} // a lone per cent sign stands for itself
    const found =
      /^row:\d+$/.test(text) && firms[text.slice(4)]
        ? [{ firm: firms[text.slice(4)], fit: ID }]
        : matches(text);
    const exact = found[0]?.fit <= OTHER_CLASS;
    if (!text.trim() || (!exact && document.getElementById(text))) return;
    const card = add(shown, "section", { className: "firm" });
    const firm = exact || (found.length === 1 && found[0].fit === NAME) ? found[0].firm : null;
    const heading = add(card, "h2", {
      textContent: firm ? title(firm) : `Firms like “${text}”`,
      tabIndex: -1,
    });
    if (focus) {
      heading.focus({ preventScroll: true });
      box.scrollIntoView({ behavior: "instant" });
    }
    if (!firm) return listMatches(card, text, found);
    document.title = `${title(firm)} — ${bookTitle}`;
    for (const other of found.filter((one) => one.fit === TICKER && one.firm !== firm)) {
      link(
        say(card, "This ticker has also stood for "),
        other.firm,
        other.firm.name ?? other.firm.firm_id,
      );
    }
    showFirm(card, firm).catch((error) => say(card, error.message));
  }

  // A spreadsheet would run text that starts like a formula.
  const csvCell = (value) =>
    typeof value === "string"
      ? `"${value.replace(/^(?=\s*[=+\-@])/, "'").replaceAll('"', '""')}"`
      : (value ?? "");
  function download(rows) {
    const names = [
      "firm_id",
      "ticker",
      "name",
      "economy",
      "sector",
      "size",
      "date",
      "pd_12m",
      "pd_60m",
      "percentile",
      "rating",
      "rating_basis",
      "move",
    ];
    const lines = [
      [...names, "basis"],
      ...rows.map((firm) => [...names.map((name) => firm[name]), about.label]),
    ];
    const file = new Blob(
      ["\ufeff", ...lines.map((line) => `${line.map(csvCell).join(",")}\r\n`)],
      { type: "text/csv" },
    );
    Object.assign(document.createElement("a"), {
      href: URL.createObjectURL(file),
      download: "screener.csv",
    }).click();
  }
  async function screener(place) {
    await load("_static/lib/datatables.js");
    const rows = firms.filter((firm) => firm.scored);
    const form = add(place, "form", {
      className: "filters",
      onsubmit: (event) => event.preventDefault(),
    });
    const choices = Object.entries({ sector: "Sector", economy: "Economy", size: "Size" }).flatMap(
      ([name, textContent]) => {
        const values =
          name === "size"
            ? about.sizes.toReversed()
            : [...new Set(rows.map((firm) => firm[name]).filter(Boolean))].sort();
        if (values.length < 2) return [];
        const select = add(add(form, "label", { textContent }), "select", {
          name,
          ariaLabel: textContent,
        });
        select.append(new Option("All", ""), ...values.map((value) => new Option(value)));
        return [select];
      },
    );
    const limits = ["PD from (%)", "PD up to (%)"].map((textContent) =>
      add(add(form, "label", { textContent }), "input", {
        inputMode: "decimal",
        autocomplete: "off",
      }),
    );
    const fault = add(place, "p", { role: "alert", className: "fault" });
    const lists = add(place, "p", { className: "lists" });

    const asText = (text) =>
      add(document.createDocumentFragment(), "span", { textContent: text ?? "–" });
    const column = (name, heading, show = asText, key = (value) => value) => ({
      name,
      title: heading,
      data: name,
      type: rows.some((firm) => firm[name] != null && typeof key(firm[name]) === "number")
        ? "cri"
        : "string",
      className: name,
      visible: rows.some((firm) => firm[name] != null),
      searchable: false,
      render: (value, use, firm) =>
        use === "display" ? show(value, firm) : value == null ? "" : key(value),
    });
    // Blanks go last in either direction.
    const blanksLast = (sign) => (a, b) => (a === "") - (b === "") || sign * (a - b);
    window.DataTable.type("cri", { order: { asc: blanksLast(1), desc: blanksLast(-1) } });
    const columns = [
      {
        ...column("name", "Firm", (_, firm) =>
          link(document.createDocumentFragment(), firm, title(firm)),
        ),
        data: title,
        visible: true,
      },
      column("sector", "Sector"),
      column("size", "Size", asText, (value) => about.sizes.indexOf(value)),
      column("pd_12m", "PD, 1 year", (value) => asText(percent(value))),
      column("pd_60m", `PD, 5 years${about.extrapolated ? " (extrapolated)" : ""}`, (value) =>
        asText(percent(value)),
      ),
      column("rating", "Letter", asText, (value) => about.ratings.indexOf(value)),
      column("move", "Month's move", (value) => asText(times(value))),
    ];
    const at = (name) => columns.findIndex((one) => one.name === name);
    const grid = new window.DataTable(add(place, "table", { className: "screened" }), {
      data: rows,
      columns,
      order: [[at("pd_12m"), "desc"]],
      columnDefs: [{ targets: "_all", orderSequence: ["asc", "desc"] }],
      autoWidth: false,
      pageLength: 15,
      layout: {
        topStart: null,
        topEnd: null,
        bottomStart: "info",
        bottomEnd: { paging: { buttons: 3 } },
      },
      language: {
        entries: { _: "firms", 1: "firm" },
        zeroRecords: "No firm passes these filters.",
      },
    });
    const limit = (input, otherwise) => {
      const text = input.value.trim().replace(/\s*%$/, "");
      input.ariaInvalid = String(!/^(\d+[.,]?\d*|[.,]\d+)?$/.test(text));
      return text && input.ariaInvalid === "false"
        ? Number(text.replace(",", ".")) / 100
        : otherwise;
    };
    form.oninput = () => {
      const [low, high] = [limit(limits[0], 0), limit(limits[1], 1)];
      const wrong = limits.find((input) => input.ariaInvalid === "true");
      fault.textContent = wrong
        ? `“${wrong.parentNode.textContent}” is not in use. Give a number, such as 2.5.`
        : "";
      const passes = (firm) =>
        firm.pd_12m >= low &&
        firm.pd_12m <= high &&
        choices.every(({ name, value }) => !value || firm[name] === value);
      grid.search.fixed("filters", (_, firm) => passes(firm)).draw();
    };
    const button = (textContent, onclick) =>
      add(lists, "button", { textContent, onclick, type: "button" });
    button("Riskiest", () => grid.order([at("pd_12m"), "desc"]).draw());
    if (columns[at("move")].visible) {
      button("Largest rises", () => grid.order([at("move"), "desc"]).draw());
      button("Largest falls", () => grid.order([at("move"), "asc"]).draw());
    }
    button("Download these as CSV", () =>
      download(grid.rows({ search: "applied", order: "applied" }).data().toArray()),
    );
  }

  async function start() {
    add(document.head, "link", { rel: "stylesheet", href: `${root}_static/lib/datatables.css` });
    const index = await data("firms");
    about = index.about;
    firms = Object.assign(records(index.firms), { holders: new Map() });
    for (const firm of firms) {
      firm.spelt = asTicker(firm.ticker ?? "");
      firm.words = asWords(firm.name ?? "");
      firm.letters = firm.words.slice(firm.words[0] === "the" ? 1 : 0).join("");
      firms.holders.set(firm.spelt, 1 + (firms.holders.get(firm.spelt) ?? 0));
    }
    box.replaceChildren();
    searchBox();
    const shown = add(box, "div");
    addEventListener("hashchange", () => route(shown, { focus: true }));
    new MutationObserver(() =>
      shown
        .querySelectorAll(".js-plotly-plot")
        .forEach((plot) =>
          window.Plotly.relayout(plot, { "font.color": getComputedStyle(box).color }),
        ),
    ).observe(document.documentElement, { attributeFilter: ["data-theme"] });
    route(shown, { focus: true });
    const place = document.getElementById("cri-screener");
    place.replaceChildren();
    await screener(place);
    box.dataset.ready = "true";
  }
  // Every page of the book loads this script.
  addEventListener("DOMContentLoaded", () => {
    box = document.getElementById("cri-monitor");
    if (box) start().catch((error) => say(box, error.message));
  });
})();
