"""Every page must work offline, fit the screen and be legible; its code and download must run."""

import re
import shutil
import subprocess
import sys
from functools import cache
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import nbformat
import pytest

from cri_lib.workflow.notebooks import chapters, read_notebook
from tests.chapters import article

# The pieces of text whose contrast with what lies behind them is below WCAG's 4.5 to 1.
FAINT = """() => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (colours) => {
    for (const colour of ["white", ...colours]) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const linear = (c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4);
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map((c) => linear(c / 255));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const faint = new Set(), seen = new Map();
  const selector = "article *:not(script, style, svg *, mjx-container *)";
  for (const element of document.querySelectorAll(selector)) {
    const text = [...element.childNodes].filter((n) => n.nodeType === 3)
      .map((n) => n.data).join("").trim();
    if (!text) continue;
    if (!element.checkVisibility({ visibilityProperty: true, opacityProperty: true })) continue;
    const behind = [];
    for (let one = element; one; one = one.parentElement) {
      behind.unshift(getComputedStyle(one).backgroundColor);
    }
    const colours = [...behind, getComputedStyle(element).color];
    if (!seen.has(`${colours}`)) {
      const [low, high] = [luminance(behind), luminance(colours)].sort();
      seen.set(`${colours}`, (high + 0.05) / (low + 0.05));
    }
    const ratio = seen.get(`${colours}`);
    if (ratio < 4.5) faint.add(`${element.tagName}.${element.className} ${ratio.toFixed(1)}`);
  }
  return [...faint];
}"""
CUT_OFF = """(selector) => [...document.querySelectorAll(selector)]
  .filter((one) => one.checkVisibility() && one.scrollWidth > one.clientWidth + 2)
  .map((one) => one.textContent.slice(0, 60))"""
WIDE_TABLES = """() => [...document.querySelectorAll("article table")]
  .filter((table) => table.checkVisibility() && table.rows[0].cells.length <= 12)
  .filter((table) => table.getBoundingClientRect().right > 391)
  .map((table) => table.rows[0].textContent)"""


@pytest.fixture
def pages(finished):
    found = [
        path
        for path in (finished / "html").rglob("*.html")
        if not any("_static" in one for one in path.parts)
    ]
    assert len(found) > 40
    return found


def visit(tab, path):
    tab.goto(path.as_uri())
    if formulas := tab.locator(".math").count():
        tab.wait_for_function(
            f"document.querySelectorAll('.math mjx-container').length >= {formulas}"
        )
    if path.stem == "monitor":
        tab.locator("#cri-screener tbody a").first.click()
        tab.locator(".js-plotly-plot").first.wait_for()


@pytest.mark.slow
def test_every_page_renders_offline_and_fits_a_phone(phone, pages):
    outside, read, faults = [], cache(Path.read_bytes), []
    phone.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:")) or outside.append(request.url),
    )
    phone.on("pageerror", lambda error: faults.append((phone.url, error)))
    for path in pages:
        visit(phone, path)
        broken = phone.locator(
            "mjx-merror, mjx-mtext[style*='red'], .output.stderr, .output.traceback"
        )
        assert broken.count() == 0, path.name
        assert phone.evaluate("[...document.images].every(image => image.naturalWidth > 0)"), (
            path.name
        )
        assert phone.evaluate("document.documentElement.scrollWidth") <= 390, path.name
        faults += [(path.name, table) for table in phone.evaluate(WIDE_TABLES)]
        shape = (
            "image => [image.width, image.height * image.naturalWidth / image.naturalHeight /"
            " image.width]"
        )
        for width, stretch in phone.evaluate(
            f"[...document.querySelectorAll('article img')].map({shape})"
        ):
            # At this width the smallest labels are nine pixels high.
            assert width >= 600 and abs(stretch - 1) < 0.02, path.name
        assert (
            phone.locator("article img").count() == phone.locator("article figcaption").count()
        ), path.name
        for link in phone.evaluate(
            "[...document.querySelectorAll('article a[href]')].map(a => a.href)"
        ):
            parts = urlsplit(link)
            if parts.scheme == "file":
                target = read(Path(url2pathname(parts.path)))
                is_firm = path.stem == "monitor" and parts.path.endswith("monitor.html")
                assert (
                    is_firm
                    or not parts.fragment
                    or f'id="{unquote(parts.fragment)}"'.encode() in target
                ), link
    assert outside == [] and faults == []


@pytest.mark.slow
@pytest.mark.parametrize("theme", ["light", "dark"])
def test_all_text_can_be_read_and_no_equation_is_cut_off(tab, pages, theme):
    tab.add_init_script(f"localStorage.mode = localStorage.theme = '{theme}'")
    faults = []
    for path in pages:
        visit(tab, path)
        assert tab.evaluate("document.documentElement.dataset.theme") == theme
        cut_off = tab.evaluate(CUT_OFF, "div.math, div.math > mjx-container")
        faults += [(path.name, fault) for fault in [*tab.evaluate(FAINT), *cut_off]]
    assert faults == []


def test_no_section_is_empty_and_no_figure_is_shown_twice(finished):
    images = []
    for name in chapters():
        page = article(finished, name)
        images += [image["src"] for image in page.select("img")]
        assert all(
            len(section.find_all(True, recursive=False)) > 1 for section in page.select("section")
        ), name
    assert len(images) == len(set(images)) > 50


@pytest.mark.parametrize("chapter", chapters())
def test_a_notebook_is_written_in_what_jupyterlab_shows(chapter):
    cells = read_notebook(chapters()[chapter]).cells
    text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert not re.search(r"\{(cite[:\w]*|eq|ref|numref)\}|```\{|\$\$ \(|\\(dt|PD)\b", text)
    numbers = [int(number) for number in re.findall(r"\\tag\{\w+\.(\d+)\}", text)]
    assert numbers == list(range(1, len(numbers) + 1))
    for shown, label in re.findall(r"\[\(([\w.]+)\)\]\(\w+\.ipynb#eq-([\w-]+)\)", text):
        assert shown == label.replace("-", ".")
    for cell, after in pairwise(cells):
        assert ("figure" in cell.metadata.get("mystnb", {})) == after.source.startswith(
            "**Figure.** "
        )


@pytest.mark.slow
@pytest.mark.parametrize("chapter", ["1a_model", "3b_distance_to_default"])
def test_a_downloaded_notebook_runs_alone_in_a_folder(tab, served, tmp_path, chapter):
    tab.goto(f"{served}/notebooks/{chapter}.html")
    tab.locator(".dropdown-download-buttons > button").click()
    with tab.expect_download() as download:
        tab.locator("a.btn-download-source-button").click()
    download.value.save_as(path := tmp_path / "mine.ipynb")
    text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
    assert "**Figure.** " in text and "{cite" not in text
    done = subprocess.run(
        [sys.executable, "-m", "papermill", path.name, "out.ipynb"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert "image/png" in (tmp_path / "out.ipynb").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("chapter", ["1a_", "4c", "5_", "8e", "9_"])
def test_the_code_on_a_page_runs_when_copied(finished, tmp_path, chapter):
    shutil.copytree(finished, tmp_path / "runs/demo", ignore=shutil.ignore_patterns("html"))
    code = "\n".join(
        block.get_text() for block in article(finished, chapter).select(".cell_input pre")
    )
    (tmp_path / "copied.py").write_text(
        f"import matplotlib\nmatplotlib.use('agg')\n{code}", encoding="utf-8"
    )
    done = subprocess.run(
        [sys.executable, "-Xutf8", "copied.py"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr[-2000:]


def test_the_copy_button_leaves_out_prompts(tab, served):
    tab.context.grant_permissions(["clipboard-read", "clipboard-write"])
    tab.goto(f"{served}/api.html")
    tab.locator("dl:has(> dt[id$='.loss_distribution']) button.copybtn").click()
    copied = tab.evaluate("navigator.clipboard.readText()")
    assert copied.strip() == "loss_distribution([0.1, 0.5], [20, 10], unit=10).round(2).to_dict()"
