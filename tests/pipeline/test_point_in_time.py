from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cri_lib.inputs.folder import read_folder, write_tables
from cri_lib.measures.refits import Refits
from cri_lib.measures.scoring import ModelSet, monthly_pds
from cri_lib.measures.walk_forward import walk_forward_test
from cri_lib.treatment.cleaning import clean
from cri_lib.workflow.model_folder import read_models, write_models

pytestmark = pytest.mark.slow
STRICT = {"point_in_time": True, "calibration_end": "2016-06-30"}


def known_on(kind, table):
    return (
        table["available_date"].fillna(table["period_end"] + pd.offsets.MonthEnd(3))
        if kind == "statements"
        else table["date"]
    )


def with_other_future(tables, cut, scramble):
    """The same past, with later rows removed or scrambled."""
    rng, changed = np.random.default_rng(0), {}
    for kind, table in vars(tables).items():
        if kind != "firms" and table is not None:
            later = known_on(kind, table) > cut
            if scramble and kind == "events":
                table = table.assign(type=table["type"].astype(str).mask(later, "default"))
            elif scramble:
                table = table.assign(
                    **{
                        c: table[c].mask(later, table[c] * rng.uniform(0.5, 1, len(table)))
                        for c in table.select_dtypes(float)
                    }
                )
            changed[kind] = table[~later | (scramble & (rng.random(len(table)) < 0.8))].reset_index(
                drop=True
            )
    return replace(tables, **changed)


@pytest.fixture(scope="module")
def original(stages, troubled_tables, tmp_path_factory):
    first, folder = stages(troubled_tables, **STRICT), tmp_path_factory.mktemp("models")
    shared = (
        first.distances.pooled_deltas,
        first.panels.economy_medians,
        first.panels.sector_medians,
    )
    write_models(ModelSet(first.fit(), first.transforms, *shared), folder, {}, simulated=True)
    return first, read_models(folder)[0]


def outputs(result, saved, cut):
    scores = monthly_pds(result.panels, saved.models, result.cleaned.firms, result.settings.rules())
    return [
        table[table["date"] <= cut].reset_index(drop=True)
        for table in (result.panels.panel, scores.pd_with_basis, scores.pd)
    ]


@pytest.mark.parametrize(
    ("cut", "scramble"), [("2016-09-30", False), ("2016-12-31", True), ("2017-05-31", False)]
)
def test_later_data_change_no_earlier_covariate_or_pd(
    stages, troubled_tables, original, cut, scramble
):
    first, saved = original
    second = stages(
        with_other_future(troubled_tables, pd.Timestamp(cut), scramble), saved.transforms, **STRICT
    )
    for before, after in zip(outputs(first, saved, cut), outputs(second, saved, cut), strict=True):
        assert len(before) > 10000
        pd.testing.assert_frame_equal(before, after, check_exact=True)


@pytest.mark.parametrize(
    "changes", [{}, {"refit_months": 24, "smooth_effects": True, "frailty": True}]
)
def test_later_data_change_no_row_of_the_history(stages, troubled_tables, changes):
    def walked(tables):
        one = stages(tables, point_in_time=True, **changes)
        pds = one.panels.panel[["firm_id", "date"]].assign(pd_12m=0.5)
        return walk_forward_test(pds, one.cleaned, one.distances, None, one.settings, folds=1)[0]

    cut = pd.Timestamp("2014-09-30")
    early, late = (
        walked(with_other_future(troubled_tables, end, False))
        for end in (cut, pd.Timestamp("2016-12-31"))
    )
    history = late.pd_history
    assert (
        len(early.pd_history) > 1500
        and early.pd_history["date"].max() == cut
        and history["pd_60m"].notna().all()
    )
    pd.testing.assert_frame_equal(
        early.pd_history, history.query("date <= @cut").reset_index(drop=True)
    )
    first_lives = late.walk_forward_pd[~late.walk_forward_pd["firm_id"].str.contains("#")]
    assert (
        len(first_lives.merge(history, on=["firm_id", "date", "fitted_to", "pd_12m"]))
        == len(first_lives)
        > 1000
    )


def test_the_reports_timing_does_look_ahead(stages, troubled_tables, troubled):
    cut = pd.Timestamp("2015-12-31")
    truncated = stages(
        with_other_future(troubled_tables, cut, False), troubled.transforms
    ).panels.panel
    assert not truncated.equals(troubled.panels.panel.query("date <= @cut").reset_index(drop=True))


def test_a_calibration_end_keeps_later_data_out_of_transforms_and_models(
    stages, troubled_tables, original
):
    first, saved = original
    second = stages(
        with_other_future(troubled_tables, pd.Timestamp(STRICT["calibration_end"]), True), **STRICT
    )
    pd.testing.assert_frame_equal(second.transforms.bounds, first.transforms.bounds)
    assert second.fit()["north_america"].summary().equals(saved.models["north_america"].summary())


def test_failed_firms_that_ended_over_the_counter_keep_their_defaults(original, troubled, tmp_path):
    tables, strict = troubled.tables, original[0]
    failed = troubled.cleaned.events.query("type == 'default' and firm_id in @tables.firms.firm_id")
    failed = failed[failed["firm_id"].isin(tables.firms.query("economy == 'USA'")["firm_id"])]
    exchange = tables.firms["exchange"].mask(tables.firms["firm_id"].isin(failed["firm_id"]), "OTC")
    relabelled = replace(tables, firms=tables.firms.assign(exchange=exchange))
    pd.testing.assert_frame_equal(clean(relabelled, strict.settings).events, strict.cleaned.events)

    moves = failed[["firm_id"]].assign(date=failed["date"] + pd.Timedelta(days=1), exchange="OTC")
    for changes, warned in ((None, True), (moves, False)):
        write_tables(
            replace(relabelled, exchange_changes=changes),
            folder := tmp_path / str(warned),
            "parquet",
        )
        read, findings = read_folder(folder, troubled.settings, troubled.settings.rules())
        assert any("exchange_changes" in warning for warning in findings.warnings) == warned
        kept = clean(read, troubled.settings).events.query("type == 'default'")["firm_id"]
        assert len(failed) > 20 and failed["firm_id"].isin(kept).sum() == (
            0 if warned else len(failed)
        )


def test_a_silent_firms_later_default_changes_no_walk_forward_forecast(stages, troubled):
    tables, cuts = troubled.tables, pd.to_datetime(["2014-12-31", "2016-06-30"])
    priced = tables.market.query("date < '2013-01-01'")["firm_id"]
    survivors = tables.firms.query(
        "firm_id not in @tables.events.firm_id and sector != 'financial'"
    )["firm_id"]
    silent = survivors[survivors.isin(priced)].iloc[:30]
    # Some fall silent before the fit's end, and others among its forecasts.
    last_price = pd.Series(
        np.resize(pd.to_datetime(["2014-06-10", "2015-03-10"]), len(silent)), silent
    )
    gone = tables.market["date"] > last_price.reindex(tables.market["firm_id"]).to_numpy()
    quiet = replace(tables, market=tables.market[~gone].reset_index(drop=True))
    later = pd.DataFrame({"firm_id": silent, "date": pd.Timestamp("2018-06-01"), "type": "default"})
    doomed = replace(quiet, events=pd.concat([tables.events, later], ignore_index=True))
    first, second = (stages(one) for one in (quiet, doomed))
    assert len(second.panels.panel) > len(first.panels.panel)
    forecasts = (
        Refits(one.cleaned, one.distances, None, one.settings).forecasts(*cuts)[0]
        for one in (first, second)
    )
    pd.testing.assert_frame_equal(*forecasts)
