// Filters and sorts the table beside this script. Cells are set as text, never as markup.
((box) => {
  const rows = JSON.parse(box.querySelector("script[type='application/json']").textContent);
  const [search, status, body] = ["input", "p", "tbody"].map((name) => box.querySelector(name));
  const headings = [...box.querySelectorAll("th")];
  const pageSize = body.rows.length;
  const draw = () => {
    const words = search.value.toLowerCase().split(/\s+/);
    const found = rows.filter((row) =>
      words.every((word) => row.join(" ").toLowerCase().includes(word)),
    );
    // A short ticker is part of many names, so the firm that it stands for comes first.
    const named = (row) => row[0].toLowerCase() === search.value.trim().toLowerCase();
    found.sort((a, b) => named(b) - named(a));
    body.replaceChildren();
    for (const row of found.slice(0, pageSize)) {
      const line = body.insertRow();
      row.forEach((text, at) =>
        Object.assign(line.insertCell(), { textContent: text, className: headings[at].className }),
      );
    }
    const total = found.length.toLocaleString("en");
    status.textContent = `Showing ${body.rows.length} of ${total} firms.`;
  };
  headings.forEach((heading, at) => {
    const value = (row) => parseFloat(row[at].replaceAll(",", "")) || 0;
    const compare =
      heading.className === "number"
        ? (a, b) => value(a) - value(b)
        : (a, b) => a[at].localeCompare(b[at]);
    const button = Object.assign(document.createElement("button"), {
      textContent: heading.textContent,
    });
    heading.replaceChildren(button);
    button.onclick = () => {
      const rising = heading.ariaSort !== "ascending";
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.ariaSort = rising ? "ascending" : "descending";
      rows.sort((a, b) => (rising ? 1 : -1) * compare(a, b));
      draw();
    };
  });
  search.oninput = draw;
  draw();
})([...document.querySelectorAll(".cri-search")].at(-1));
