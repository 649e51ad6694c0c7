import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pypdf import PdfReader

from cri_lib import load_model
from cri_lib.bundled import ROOT


@pytest.fixture(scope="module")
def followed(finished, own_tables, browser, tmp_path_factory):
    """The guide's blocks in order. The suite's own tables and run stand in for the block that makes the same."""
    blocks = re.findall(r"```(bash|python)\n(.*?)```", (ROOT / "book/guide/recipes.md").read_text("utf-8"), re.DOTALL)
    folder, names = tmp_path_factory.mktemp("recipes"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
        patch.chdir(folder)
        for language, code in blocks:
            if code.startswith("cri simulate --preset tiny"):
                patch.chdir("my_book")
                shutil.copytree(own_tables, "tables")
                shutil.copytree(finished, "runs/base")
            elif language == "python":
                exec(code, names)
            else:
                done = subprocess.run(["bash", "-ec", code], capture_output=True, encoding="utf-8")
                assert done.returncode == 0, code + done.stderr
    return folder / "my_book", names


def test_parameters_are_changed_and_swept(followed, finished):
    folder, names = followed
    ours, theirs = (pd.read_parquet(run / "results/spreads.parquet") for run in (folder / "runs/base", finished))
    assert ours.equals(theirs) and (names["both"]["dtd_0"] > names["both"]["dtd_1"]).mean() > 0.9


def test_the_monthly_update_continues_the_models_and_scores_a_day(followed, finished):
    ours, theirs = (load_model(run / "models/north_america.json") for run in (followed[0] / "runs/next", finished))
    assert len(ours.tempering_path()) < len(theirs.tempering_path()) / 2
    today, last = (pd.read_parquet(run / "results/pd.parquet") for run in (followed[0] / "today", finished))
    assert (today.merge(last, on=["firm_id", "date"]).eval("pd_12m_x / pd_12m_y") - 1).abs().median() < 0.05


def test_an_own_covariate_is_in_the_model(followed):
    assert "own_leverage" in load_model(followed[0] / "runs/leverage/models/north_america.json").covariates


def test_an_own_chapter_is_in_the_book_and_its_pdf_and_is_labelled(followed):
    html = followed[0] / "runs/base/html"
    assert "Your chapters" in (html / "index.html").read_text(encoding="utf-8")
    assert "Simulated data" in (html / "notebooks/my_study.html").read_text(encoding="utf-8")
    pages = PdfReader(html / "book.pdf").pages
    assert len(pages) > 60 and "The median PD by year" in pages[-1].extract_text()
    assert not any("\\frac" in page.extract_text() for page in pages[:8])
