from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cri_lib.measures.model_set import ModelSet
from cri_lib.measures.scoring import monthly_pds
from cri_lib.workflow.model_folder import read_models, write_models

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
            changed[kind] = table[~later | (scramble & (rng.random(len(table)) < 0.8))].reset_index(drop=True)
    return replace(tables, **changed)


@pytest.fixture(scope="module")
def original(stages, troubled_tables, tmp_path_factory):
    first, folder = stages(troubled_tables, **STRICT), tmp_path_factory.mktemp("models")
    shared = first.distances.pooled_deltas, first.panels.economy_medians, first.panels.sector_medians
    write_models(ModelSet(first.fit(), first.transforms, *shared), folder, {}, simulated=True)
    return first, read_models(folder)[0]


def outputs(result, saved, cut):
    scores = monthly_pds(result.panels, saved.models, result.cleaned.firms, result.settings.rules())
    return [
        table[table["date"] <= cut].reset_index(drop=True)
        for table in (result.panels.panel, scores.pd_with_basis, scores.pd)
    ]


@pytest.mark.parametrize(("cut", "scramble"), [("2016-09-30", False), ("2016-12-31", True), ("2017-05-31", False)])
def test_later_data_change_no_earlier_covariate_or_pd(stages, troubled_tables, original, cut, scramble):
    first, saved = original
    second = stages(with_other_future(troubled_tables, pd.Timestamp(cut), scramble), saved.transforms, **STRICT)
    for before, after in zip(outputs(first, saved, cut), outputs(second, saved, cut), strict=True):
        assert len(before) > 10000
        pd.testing.assert_frame_equal(before, after, check_exact=True)


def test_the_reports_timing_does_look_ahead(stages, troubled_tables, troubled):
    cut = pd.Timestamp("2015-12-31")
    truncated = stages(with_other_future(troubled_tables, cut, False), troubled.transforms).panels.panel
    assert not truncated.equals(troubled.panels.panel.query("date <= @cut").reset_index(drop=True))


def test_a_calibration_end_keeps_later_data_out_of_transforms_and_models(stages, troubled_tables, original):
    first, saved = original
    second = stages(with_other_future(troubled_tables, pd.Timestamp(STRICT["calibration_end"]), True), **STRICT)
    pd.testing.assert_frame_equal(second.transforms.bounds, first.transforms.bounds)
    assert second.fit()["north_america"].summary().equals(saved.models["north_america"].summary())
