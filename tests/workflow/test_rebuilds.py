"""What a second run does not repeat, and that its book is still the one a first run would give."""

import json
import re
import subprocess
import sys
import warnings

import nbformat
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from cri_lib import DataWarning
from cri_lib._support.storage import ROOT
from cri_lib.workflow.checkpoints import call_once
from cri_lib.workflow.project import initialise

OPENING = """import random
import matplotlib.pyplot as plt
import cri_lib as cri
run = cri.Run(run_dir, "study")
def draw():
    return random.SystemRandom().random()
print(run.cached(draw)())"""


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--help"], {"numpy", "pandas", "numba", "pydantic"}),
        (["pd", "accounts.csv"], {"IPython", "matplotlib", "nbformat", "papermill", "requests"}),
        # numba imports scipy.linalg when it first runs compiled code.
        (["pd", "accounts.csv"], {"scipy.linalg", "scipy.special", "cri_lib.intensity.model"}),
    ],
)
def test_a_command_loads_only_what_it_uses(arguments, unused, tmp_path):
    (tmp_path / "accounts.csv").write_text(
        "firm_id,date,market_cap,total_assets,total_liabilities,current_assets,"
        "current_liabilities,net_income\nA,2024-12-31,5e8,1e9,7e8,3e8,2e8,1e7"
    )
    command = [sys.executable, "-Ximporttime", "-m", "cri_lib", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"(?m)\| +([\w.]+)$", done.stderr))
    assert "click" in loaded and not loaded & unused


def test_a_plain_import_reaches_the_namespaces_and_the_former_modules():
    code = (
        "import cri_lib; assert cri_lib.stages.indices and 'calibrate' in dir(cri_lib);"
        "assert not hasattr(cri_lib, 'nothing');"
        "from cri_lib.measures.model_set import ModelSet;"
        "assert ModelSet is cri_lib.measures.scoring.ModelSet"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


CALLS = []


def doubled(table, *, column):
    CALLS.append(column)
    warnings.warn(f"{column} is doubtful", DataWarning, stacklevel=1)
    table._consolidate_inplace()  # as many of pandas' own methods do
    return table.assign(**{column: 2 * table[column]})


def test_a_chain_of_cached_calls_is_reused_whole_with_its_warnings(tmp_path):
    def notebook(b):
        table = pd.DataFrame({"a": [1.0]}).assign(b=b)
        with pytest.warns(DataWarning) as caught:
            first = call_once(tmp_path, doubled, table, column="a")
            call_once(tmp_path, doubled, table, column="b")
            last = call_once(tmp_path, doubled, first, column="b")
        return last.iloc[0].tolist(), [str(one.message) for one in caught]

    said = ["a is doubtful", "b is doubtful", "b is doubtful"]
    assert notebook(3.0) == notebook(3.0) == ([2, 6], said) and len(CALLS) == 3
    assert notebook(4.0) == ([2, 8], said) and len(CALLS) == 6


@pytest.mark.slow
def test_a_cached_call_survives_a_new_colour_or_caption_but_not_an_edit(cri, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    initialise(project := tmp_path / "project")
    html = project / "run/html"

    def built(colour="red", caption="First caption.", edit=""):
        """The number that was drawn, the page, and the book's images."""
        figure = {"mystnb": {"figure": {"name": "fig-study"}}}
        cells = [
            new_markdown_cell("# A study"),
            new_code_cell("run_dir = '.'", metadata={"tags": ["parameters"]}),
            new_code_cell(OPENING + edit),
            new_code_cell(f"plt.plot([1, 2], color='{colour}')\nplt.show()", metadata=figure),
            new_markdown_cell(f"**Figure.** {caption}"),
        ]
        nbformat.write(new_notebook(cells=cells), project / "notebooks/study.ipynb")
        # The study is last in order, and the chapters before it are left without results.
        result = cri("run", "--out", "run", "--preset", "tiny", "--only", "study", cwd=project)
        assert result.returncode == 0, result.stderr
        executed = json.loads((project / "run/notebooks/study.ipynb").read_bytes())
        (drawn,) = executed["cells"][3]["outputs"]
        page = (html / "notebooks/study.html").read_text("utf-8")
        return drawn["text"], page, {path.name for path in html.glob("_images/*")}

    number, page, images = built()
    assert "First caption." in page
    same_number, page, new_images = built("blue", "Second caption.")
    assert same_number == number and "Second caption." in page and "First caption." not in page
    assert len(new_images) == len(images) and len(new_images - images) == 1
    assert (new_images - images).pop() in page
    assert built("blue", "Second caption.", "\nedited = True")[0] != number
