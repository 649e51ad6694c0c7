import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from cri_lib.measures.firm_spreads import SPREAD_COLUMNS
from cri_lib.workflow import cli


@pytest.fixture
def score(finished, own_tables, tmp_path):
    def run(*arguments, data=own_tables, model=finished / "models", out=tmp_path / "out"):
        arguments = ["score", "--model", model, "--data", data, "--out", out, *arguments]
        return CliRunner().invoke(cli.main, list(map(str, arguments)), catch_exceptions=False)

    return run


def read(folder, name, date=None):
    table = pd.read_parquet(folder / f"results/{name}.parquet")
    return (table[table["date"] == date] if date else table).reset_index(drop=True)


@pytest.fixture(scope="module")
def firm(finished):
    return read(finished, "pd")["firm_id"].value_counts().index[0]


def test_a_day_scored_from_raw_tables_equals_the_runs_daily_output(score, finished, tmp_path):
    result, day = score("--date", "2018-11-14"), "2018-11-14"
    assert result.exit_code == 0 and "(simulated)" in result.output and "hindsight" in result.output
    # For these, the run's guard may go back to a PD from before the months that the job reads.
    bases = (
        read(finished, "pd_with_basis")
        .query("'2016-11-14' < date < @day")
        .groupby("firm_id")["basis"]
    )
    unanchored = set(bases.groups) - {firm for firm, basis in bases if basis.ne("guarded").any()}
    assert len(unanchored) < 0.03 * len(bases)

    def of_the_day(folder, name):
        return (
            read(folder, name, day)
            .query("firm_id not in @firms", local_dict={"firms": unanchored})
            .reset_index(drop=True)
        )

    ours = of_the_day(tmp_path / "out", "pd")
    scores = of_the_day(tmp_path / "out", "scores").dropna(subset="pd_12m", ignore_index=True)
    pd.testing.assert_frame_equal(ours, of_the_day(finished, "daily_pd"), rtol=1e-5)
    np.testing.assert_allclose(
        scores[SPREAD_COLUMNS], of_the_day(finished, "spreads")[SPREAD_COLUMNS], rtol=1e-5
    )
    assert scores["rating"].equals(of_the_day(finished, "ratings")["rating"])
    logs = read(tmp_path / "out", "contributions").groupby("firm_id")["contribution"].sum()
    np.testing.assert_allclose(-np.expm1(-np.exp(logs[ours["firm_id"]]) / 12), ours["pd_1m"])


def test_one_firm_at_a_weekend_month_end_gets_its_monthly_pd_in_excel(
    score, finished, firm, awkward_name, tmp_path
):
    assert (
        score("--firm", firm, "--date", "2018-09-30", "--format", "xlsx", model=finished).exit_code
        == 0
    )
    expected = read(finished, "pd", "2018-09-30").query("firm_id == @firm").reset_index(drop=True)
    pd.testing.assert_frame_equal(read(tmp_path / "out", "pd"), expected, rtol=1e-5)
    header, row = openpyxl.load_workbook(tmp_path / "out/results/scores.xlsx").active.rows
    cells = {name.value: cell for name, cell in zip(header, row, strict=True)}
    assert cells["name"].value == awkward_name and cells["pd_12m"].value == pytest.approx(
        expected["pd_12m"][0], rel=1e-5
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_only_recent_history_is_read_and_later_days_need_no_refit(
    score, own_tables, firm, tmp_path, suffix
):
    data = shutil.copytree(own_tables, tmp_path / "data")
    market, macro = (
        pd.read_csv(data / f"{name}.csv", parse_dates=["date"]) for name in ("market", "macro")
    )
    market = market[market["firm_id"] == firm]
    for table, name in ((market, "market_new"), (macro, "macro_new")):
        table[table["date"] > "2018-12-20"].assign(
            date=table["date"] + pd.Timedelta(days=14)
        ).to_csv(data / f"{name}.csv", index=False)
    market.loc[market["date"] < "2014-11-01", "market_cap"] = -1.0
    (data / "market.csv").unlink()
    getattr(market, f"to_{suffix}")(data / f"market.{suffix}", index=False)
    pd.DataFrame({"firm_id": [firm], "economy": "USA", "sector": "energy", "name": "=1+1"}).to_csv(
        data / "firms.csv", index=False
    )
    for name in ("deals.csv", "Events.xlsx"):
        (data / name).unlink()
    (data / "events.csv").write_text("firm_id,date,type\n")
    result = score("--format", "csv", "-p", "recovery", "0.7", data=data)
    assert result.exit_code == 0, result.output
    row = pd.read_csv(tmp_path / "out/results/scores.csv").iloc[0]
    assert (row["date"], row["name"], row["basis"]) == (
        "2019-01-14",
        "'=1+1",
        "own",
    ) and "apostrophe" in result.output
    assert row["spread_1y"] == pytest.approx(0.3 * row["pd_12m"], rel=0.35)
    assert "negative" in score("--date", "2018-06-29", data=data).output


def test_only_its_own_files_are_replaced(score, finished, firm, tmp_path):
    assert "would be overwritten" in score(out=finished).output
    (tmp_path / "out").mkdir()
    (tmp_path / "out/notes.txt").write_text("mine")
    for file_format in ("csv", "parquet"):
        assert score("--firm", firm, "--format", file_format).exit_code == 0
    names = sorted(path.name for path in (tmp_path / "out").rglob("*.*"))
    assert names == [
        ".score.lock",
        ".score.written",
        "contributions.parquet",
        "notes.txt",
        "pd.parquet",
        "score.json",
        "scores.parquet",
    ]
    assert json.loads((tmp_path / "out/score.json").read_text())["version"] == 3


def test_scores_that_the_user_edited_are_moved_aside(score, firm, tmp_path):
    score("--firm", firm, "--format", "csv")
    scores = tmp_path / "out/results/scores.csv"
    scores.write_text(edited := scores.read_text() + "my own remark")
    assert "kept/1/results/scores.csv" in score("--firm", firm, "--format", "csv").output
    assert (tmp_path / "out/kept/1/results/scores.csv").read_text() == edited
    assert "my own remark" not in scores.read_text()


@pytest.mark.parametrize("version", [1, 2])
def test_scores_of_earlier_formats_are_replaced_as_its_own(score, firm, tmp_path, version):
    shutil.copytree(Path(__file__).with_name(f"score_format_{version}"), tmp_path / "out")
    assert score("--firm", firm).exit_code == 0
    scores = read(tmp_path / "out", "scores")
    assert "extrapolated_after" in scores and not list(tmp_path.rglob("*.csv"))
    assert scores["rating_basis"].item() == "prices and statements"


@pytest.mark.parametrize("version", [1, 3])
def test_models_stored_in_earlier_formats_score(score, firm, tmp_path, version):
    assert (
        score("--firm", firm, model=Path(__file__).with_name(f"models_format_{version}")).exit_code
        == 0
    )
    assert 0 < read(tmp_path / "out", "scores")["spread_5y"].item() < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--date", "01/02/2018"], "Write it like 2018-06-29"),
        (["--date", "1980-01-02"], "no rows in the 49 months"),
        (["--date", "2019-06-28"], "with recent prices"),
        (["--firm", "USA-9999"], "no usable prices for a firm 'USA-9999'"),
        (["-p", "winsor_tail", "0.1"], "scoring cannot change it"),
        (["--model", "nowhere"], "Give the models folder of a run"),
    ],
)
def test_a_mistake_exits_2_and_writes_nothing(score, tmp_path, arguments, message):
    result = score(*arguments)
    assert result.exit_code == 2 and message in result.output and not (tmp_path / "out").exists()
