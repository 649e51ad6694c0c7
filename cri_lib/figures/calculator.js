// Computes the PDs of the pre-fitted model (cri_lib.ready) for the form beside this script.
// A browser test checks that this script and the Python code agree.
((box) => {
  const model = JSON.parse(box.querySelector("script[type='application/json']").textContent);
  const output = box.querySelector("[aria-live]");
  const names = Object.keys(model.labels);
  const inputs = (when) => [...box.querySelectorAll(`input[name^=${when}]`)];
  const isExample = (input) => !input.dataset.typed && input.value === input.defaultValue;

  const SCALES = [
    [/^(k|thousands?)$/, 1e3],
    [/^(m|mm|mn|mio|millions?|)$/, 1e6],
    [/^(b|bn|billions?)$/, 1e9],
    [/^(t|tn|trillions?)$/, 1e12],
  ];
  const NOTATIONS = [
    [/^(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/, /$/],
    [/^[1-9]\d{0,2}(,\d{3})+(\.\d*)?$/, /,/g],
    [/^[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?$/, /[ '’]/g],
    [/^[1-9]\d{0,2}(\.\d{3})+(,\d*)?$/, /\./g],
    [/^\d*,\d+$/, /$/],
  ];
  // Parse an amount into dollars; a number with no unit is in millions. Returns NaN for a blank,
  // and a string that gives the reason if the text cannot be read.
  const dollars = (typed) => {
    let text = typed
      .normalize("NFKC")
      .toLowerCase()
      .replace(/us\$|usd|\$/g, "")
      .replace(/[\u2010-\u2015\u2212]/g, "-")
      .trim();
    if (!typed.trim()) return NaN;
    if (/\p{Sc}/u.test(text)) return "is not in US dollars";
    text = text.replace(/^\(([^()]*)\)([a-z ]*)$/, "-$1$2").replace(/^([\d.,]+)-$/, "-$1");
    const [, sign, digits = "", unit] =
      text.match(/^([+-]?) *([\d.,][\d.,'’ ]*?(?:e[+-]?\d+)?) *([a-z]*)$/) ?? [];
    const [, separators] = NOTATIONS.find(([form]) => form.test(digits)) ?? [];
    const [, scale] = SCALES.find(([form]) => form.test(unit)) ?? [];
    const value =
      separators && scale * Number(sign + digits.replace(separators, "").replace(",", "."));
    return Number.isFinite(value) ? value : "is not a number such as 1,250.5 or (50) or 1.2bn";
  };
  const inWords = (value) => {
    const [word, scale] = Math.abs(value) >= 1e9 ? ["billion", 1e9] : ["million", 1e6];
    const size = Math.abs(value / scale).toLocaleString("en", { maximumSignificantDigits: 7 });
    return `${value < 0 ? "minus " : ""}$${size} ${word}`;
  };
  const read = (when) =>
    Object.fromEntries(
      inputs(when).map((input) => [input.name.slice(when.length + 1), dollars(input.value)]),
    );
  const levels = (firm) => ({
    cushion: Math.log(firm.market_cap / firm.total_liabilities),
    liquidity: Math.log(firm.current_assets / firm.current_liabilities),
    profitability: firm.net_income / firm.total_assets,
    size: Math.log(firm.market_cap / model.marketLevel),
    market_to_book: Math.log((firm.market_cap + firm.total_liabilities) / firm.total_assets),
    cap: Math.log(firm.market_cap),
  });
  const outOfRange = (values) => {
    const beyond = (name) =>
      values[name] < model.ranges[name][0] ||
      (values[name] > model.ranges[name][1] && name !== "size");
    const name = names.find(beyond);
    return (
      name &&
      `${model.labels[name].toLowerCase()} is outside the range that the model was fitted on`
    );
  };
  const refusalReason = (firm) => {
    const ratio = firm.market_cap / firm.total_assets;
    const field = (test) => Object.keys(firm).find(test)?.replace("_", " ");
    const blank = field((name) => Number.isNaN(firm[name]));
    const notPositive = field((name) => name !== "net_income" && firm[name] <= 0);
    if (blank) return `${blank} is missing`;
    if (notPositive) return `${notPositive} is not above zero`;
    if (firm.total_assets < model.smallestAssets) return "total assets are under $1 million";
    if (ratio < model.capOverAssets[0] || ratio > model.capOverAssets[1])
      return "market cap and total assets seem to be in different units";
    if (firm.current_assets > 1.01 * firm.total_assets) return "current assets exceed total assets";
    if (firm.current_liabilities > 1.01 * firm.total_liabilities)
      return "current liabilities exceed total liabilities";
    return outOfRange(levels(firm));
  };
  const interpolate = ({ knots, values }, x) => {
    const above = knots.findIndex((knot) => knot > x);
    if (above <= 0) return values.at(above);
    const share = (x - knots[above - 1]) / (knots[above] - knots[above - 1]);
    return values[above - 1] + share * (values[above] - values[above - 1]);
  };
  const terms = (covariates, kind, year) => {
    const { coefficients, shapes } = model.intensities[kind];
    const withSpline = (name) =>
      shapes[name]
        ? interpolate(shapes[name], covariates[name]) - interpolate(shapes[name], 0)
        : covariates[name];
    return [1, ...names.map(withSpline)].map((value, at) => value * coefficients[year][at]);
  };
  const intensity = (...which) => Math.exp(terms(...which).reduce((sum, term) => sum + term));
  const cumulativePds = (covariates) => {
    let survival = 1;
    let total = 0;
    return model.intensities.default.coefficients.map((_, year) => {
      const failing = intensity(covariates, "default", year) + model.floor;
      total -= survival * Math.expm1(-failing);
      survival *= Math.exp(-failing - intensity(covariates, "other_exit", year));
      return total;
    });
  };

  const add = (parent, tag, properties) =>
    parent.appendChild(Object.assign(document.createElement(tag), properties));
  const bars = (caption, rows) => {
    const table = add(output, "table");
    table.createCaption().textContent = caption;
    for (const { label, text, value, length, safer } of rows) {
      const row = table.insertRow();
      row.dataset.value = value;
      add(row, "td", { textContent: label });
      add(row, "td", { textContent: text, className: "number" });
      add(add(row, "td"), "span", { className: safer ? "bar safer" : "bar" }).style.width =
        `${Math.min(length, 1) * 100}%`;
    }
  };
  const draw = () => {
    output.replaceChildren();
    const faults = [...inputs("now"), ...inputs("before")].flatMap((input) => {
      const value = dollars(input.value);
      const unread = typeof value === "string";
      input.ariaInvalid = String(unread);
      input.nextElementSibling.textContent = unread
        ? "not understood"
        : Number.isNaN(value)
          ? ""
          : inWords(value) + (isExample(input) ? ", invented" : "");
      return unread ? [`No PD: “${input.value}”, under ${input.ariaLabel}, ${value}.`] : [];
    });
    if (faults.length) return faults.forEach((textContent) => add(output, "p", { textContent }));
    const now = read("now");
    const earlier = read("before");
    const before = refusalReason(earlier) ? null : levels(earlier);
    const covariates = levels(now);
    for (const name of ["cushion", "liquidity", "profitability", "cap"]) {
      covariates[`${name}_change`] = before ? covariates[name] - before[name] : 0;
    }
    const reason = refusalReason(now) || outOfRange(covariates);
    if (reason) return add(output, "p", { textContent: `No PD: ${reason}.` });
    const pds = cumulativePds(covariates);
    const [rating] = model.ratings.find(([, upper]) => 10000 * pds[0] <= upper);
    const unused = Object.values(earlier).every(Number.isNaN)
      ? "There are no figures of a year before"
      : `A year before, ${refusalReason(earlier)}`;
    add(output, "p", {
      textContent:
        `Implied rating: ${rating}.` +
        (before ? "" : ` ${unused}, so it is as if nothing had changed.`),
    });
    const caps = [now.market_cap, earlier.market_cap].filter(Number.isFinite);
    if (
      caps.reduce((sum, cap) => sum + cap) / caps.length < model.smallCap ||
      /units|\$1 million/.test(refusalReason(earlier))
    ) {
      add(output, "p", {
        textContent: "Check the units: a cap is very small, or out of line with the assets.",
      });
    }
    const years = before ? [now, earlier] : [now];
    const returns = years
      .map((firm) => Math.abs(firm.net_income / firm.total_assets))
      .filter(Boolean);
    const [lowest, highest] = model.usualCapOverAssets;
    const caveats = {
      "Total liabilities equal total assets, so they seem to include equity.": years.some(
        (firm) => Math.abs(firm.total_liabilities / firm.total_assets - 1) < 1e-6,
      ),
      "Net income is next to nothing beside the assets. Is it in the same unit?":
        returns.reduce((sum, one) => sum + one, 0) / returns.length < model.tinyReturn,
      "The market cap is so far from the assets that they seem to be in two units.": years.some(
        (firm) =>
          firm.market_cap > highest * firm.total_assets ||
          firm.market_cap < lowest * firm.total_assets,
      ),
    };
    Object.keys(caveats)
      .filter((caveat) => caveats[caveat])
      .forEach((textContent) => add(output, "p", { textContent }));
    if (covariates.size < Math.log(model.smallestSize))
      add(output, "p", { textContent: `${model.tooSmall}.` });
    bars(
      "Chance of bankruptcy within",
      pds.map((value, at) => ({
        label: at ? `${at + 1} years` : "1 year",
        text: `${(100 * value).toFixed(2)}%`,
        value,
        length: value / Math.max(pds.at(-1), 0.2),
      })),
    );
    const typical = terms(model.medians, "default", 0);
    const gaps = terms(covariates, "default", 0)
      .map((term, at) => term - typical[at])
      .slice(1);
    bars(
      "Factor on next year's risk, against a typical firm",
      gaps.map((gap, at) => ({
        label: model.labels[names[at]],
        text: `\u00d7${Math.exp(gap).toFixed(2)}`,
        value: Math.exp(gap),
        length: Math.abs(gap) / 2,
        safer: gap < 0,
      })),
    );
  };
  box.oninput = ({ target }) => {
    target.dataset.typed = true;
    // Clear the example's figures of a year before, so that they are not used for the user's firm.
    inputs("before")
      .filter(isExample)
      .forEach((input) => (input.value = ""));
    draw();
  };
  box.querySelector("button").onclick = () => {
    box.querySelectorAll("input").forEach((input) => (input.value = ""));
    draw();
  };
  // After Back, a browser may restore the fields without firing an input event.
  addEventListener("pageshow", () => setTimeout(draw));
  draw();
})([...document.querySelectorAll(".cri-calculator")].at(-1));
