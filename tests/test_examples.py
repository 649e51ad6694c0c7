import ast
import doctest
import importlib
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import cri_lib
from cri_lib.bundled import ROOT

PUBLIC = {name: getattr(cri_lib, name) for name in cri_lib.__all__}


@pytest.mark.filterwarnings("ignore::cri_lib.FitWarning")
def test_every_public_function_is_in_the_reference_with_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    listed = re.findall(r"auto\w+:: (\w+)", (ROOT / "book/api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(PUBLIC)
    names, runner = {**PUBLIC, "np": np, "pd": pd}, doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for name in listed:
        example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
        assert example.examples or not inspect.isfunction(PUBLIC[name]), name
        runner.run(example, clear_globs=False)
        names = example.globs
    assert runner.failures == 0


def test_the_map_of_the_report_names_only_what_exists():
    text = (ROOT / "book/report_map.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*?): .*\((notebooks/.*?)\) \| `(.*)\.(\w+)` <br> `(.*)::(\w+)` \|$", text, re.MULTILINE)
    assert len(rows) == sum(line.startswith("| ") and not line.startswith("| Report") for line in text.splitlines())
    for _, notebook, module, function, tests, test in rows:
        assert (ROOT / notebook).exists() and callable(getattr(importlib.import_module(f"cri_lib.{module}"), function))
        assert test in [getattr(node, "name", "") for node in ast.parse((ROOT / "tests" / tests).read_bytes()).body]
    sections = {re.match(r"[\w.]+", row[0])[0] for row in rows}
    subsections = {"1": 2, "1.3": 5, "2": 4, "3": 4, "4": 2, "7": 2}
    assert sections >= {"5", "6", "8", *(f"{s}.{n + 1}" for s, count in subsections.items() for n in range(count))}
