import json
import shutil
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st

from cri_lib import DataWarning, InputError, load_model
from cri_lib.covariates.panel import Panels
from cri_lib.inputs.schema import InputTables
from cri_lib.measures.daily import Daily, daily_pds
from cri_lib.measures.scoring import ModelSet, Scores, monthly_pds
from cri_lib.merton.from_tables import Distances
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.workflow import cli, ledger
from cri_lib.workflow.checkpoints import checkpointed
from cri_lib.workflow.model_folder import read_models
from cri_lib.workflow.run_folder import MADE_BY, Run


@dataclass
class Mine:
    first: pd.DataFrame
    second: pd.DataFrame


def mine(value):
    return Mine(*[pd.DataFrame({"x": [value]})] * 2)


@pytest.fixture
def old(tmp_path):
    """A simulated run of 70 firms: manifest and models index of format 1, a model of format 2."""
    return shutil.copytree(Path(__file__).with_name("run_format_1"), tmp_path / "old")


@pytest.fixture(params=[1, 2])
def released(request, tmp_path):
    """That run in each earlier format of manifest and models index."""
    return shutil.copytree(
        Path(__file__).with_name(f"run_format_{request.param}"), tmp_path / "released"
    )


def test_an_earlier_run_folder_opens_whole_and_gives_its_own_pds(released):
    run = Run(released, "test")
    found, rules = (
        {kind: run.load(kind) for kind, maker in MADE_BY.items() if maker < "4"},
        run.settings.rules(),
    )
    assert len(found[InputTables].firms) == 70
    again = monthly_pds(found[Panels], found[ModelSet].models, found[Cleaned].firms, rules)
    pd.testing.assert_frame_equal(again.pd, found[Scores].pd, rtol=1e-9)
    daily = daily_pds(found[Cleaned], found[Distances], found[ModelSet], rules, 2)
    pd.testing.assert_frame_equal(daily.daily_pd, found[Daily].daily_pd, rtol=1e-9)


@pytest.mark.slow
def test_a_run_goes_on_in_an_earlier_folder(released):
    result = CliRunner().invoke(
        cli.main, ["run", "--out", str(released), "--only", "3c", "--no-book"]
    )
    assert (
        result.exit_code == 0
        and "another version" in result.output
        and not (released / "kept").exists()
    )
    assert json.loads((released / "manifest.json").read_text())["version"] == 3


def test_damaged_and_newer_models_are_refused(old, tmp_path):
    load_model(old / "models/north_america.json").save(path := tmp_path / "model.json")
    content = json.loads(text := path.read_text())
    content["intensities"]["default"]["parameters"][0][0][0] += 1e-9
    newer = json.dumps(json.loads(text) | {"version": 99})
    for changed, message in (
        (json.dumps(content), "checksum"),
        (text[:-99], "damaged"),
        (newer, "Upgrade"),
    ):
        path.write_text(changed)
        with pytest.raises(InputError, match=message):
            load_model(path)
    path.write_text(json.dumps(json.loads(text), indent=1))
    assert load_model(path).counts == json.loads(text)["counts"]
    Run(old, "3d_calibration").save(read_models(old)[0])
    data = bytearray((table := old / "models/sector_medians.parquet").read_bytes())
    data[100] ^= 1
    table.write_bytes(data)
    with pytest.raises(InputError, match=r"sector_medians\.parquet is missing or damaged"):
        read_models(old)


def test_a_notebook_cannot_mix_results_from_before_and_after_a_change(old):
    reader, writer = Run(old, "test"), Run(old, "3e_daily_output")
    scores, daily = reader.load(Scores), reader.load(Daily)
    writer.save(Scores(scores.pd_with_basis[:5], scores.pd[:5]), daily)
    with pytest.raises(InputError, match="changed since this notebook read them"):
        reader.load(Daily)


def test_a_save_that_dies_half_way_is_marked_and_then_mended(tmp_path, monkeypatch):
    Run(tmp_path, "mine").save(mine(1))
    move = ledger._move
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            ledger,
            "_move",
            lambda a, b: move(a, b) if a.stem == "first" else exec("raise KeyboardInterrupt"),
        )
        Run(tmp_path, "mine").save(mine(2))
    assert json.loads((tmp_path / "manifest.json").read_text())["stages"]["mine"]["superseded"]
    Run(tmp_path, "mine").save(mine(3))
    assert [pd.read_parquet(path)["x"].item() for path in sorted(tmp_path.rglob("*.parquet"))] == [
        3,
        3,
    ]


def test_other_files_are_never_overwritten_or_deleted(tmp_path):
    run = Run(tmp_path, "mine")
    run.save(mine(1))
    (tmp_path / "results/first.parquet").write_text("edited")
    run.save()
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["first.parquet"]
    with pytest.warns(DataWarning, match="moved aside"):
        run.save(mine(2))
    assert (tmp_path / "kept/1/results/first.parquet").read_text() == "edited"
    with pytest.raises(InputError, match="mine already saves a table of the same name"):
        Run(tmp_path, "other").save(mine(3))


def test_a_notebook_cannot_save_during_anothers_run(old):
    with FileLock(old / ".cri/run.lock"), pytest.raises(InputError, match="Another `cri run`"):
        Run(old, "mine").save(mine(1))


@given(st.lists(st.integers(0, 5), max_size=6), st.lists(st.integers(0, 5), max_size=6))
def test_checkpoints_spare_the_finished_tasks_and_keep_the_order(tmp_path_factory, earlier, later):
    calls, execute = [], checkpointed(starmap, tmp_path_factory.mktemp("checkpoints"))

    def task(number):
        calls.append(number)
        return pd.DataFrame({number: [0.1]}, ["row"]), str(number)

    list(execute(task, zip(earlier)))
    for number, (table, text) in zip(later, execute(task, zip(later)), strict=True):
        assert table.equals(pd.DataFrame({number: [0.1]}, ["row"])) and text == str(number)
    assert calls == list(dict.fromkeys(earlier + later))
