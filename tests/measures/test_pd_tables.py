import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from cri_lib import (
    DataWarning,
    InputError,
    accuracy,
    actuarial_spread,
    aggregate_pds,
    compare_pds,
    label_outcomes,
    level_and_trend,
    rating_migration,
    spread_table,
    vulnerability_index,
    walk_forward_pds,
)

END = "2015-12-31"


@pytest.fixture(scope="module")
def world():
    """Year-end PDs and outcomes of firms with integer ids, which default and return in 2 years."""
    rng, rows, events = np.random.default_rng(0), [], []
    for firm in range(300):
        year = 2000
        while year < 2015:
            chance = rng.beta(1, 8)
            failed = rng.random() < chance
            rows.append((firm, pd.Timestamp(year, 12, 31), chance, failed, firm % 2))
            if failed:
                events.append((firm, pd.Timestamp(year + 1, 6, 15), "bankruptcy"))
            year += 1 + 2 * failed
    pds = pd.DataFrame(rows, columns=["firm_id", "date", "pd_12m", "failed", "half"])
    return pds.sample(frac=1, random_state=0), pd.DataFrame(
        events, columns=["firm_id", "date", "type"]
    )


def test_every_default_of_a_returning_firm_counts(world):
    pds, events = world
    assert events["firm_id"].duplicated().sum() > 50
    assert label_outcomes(pds, events, end=END)["default_12m"].equals(pds["failed"].astype(float))
    row = accuracy(pds, events, end=END).iloc[0]
    assert row["defaults"] == len(events) and row["lower"] < row["accuracy_ratio"] < row["upper"]
    assert row["accuracy_ratio"] == pytest.approx(
        2 * roc_auc_score(pds["failed"], pds["pd_12m"]) - 1
    )
    assert accuracy(pds, events, end=END, by="half")["defaults"].sum() == len(events)
    assert rating_migration(pds, events, end=END).query("to == 'Default'")["firms"].sum() == len(
        events
    )


def test_a_delisting_is_replaced_by_its_default_and_rows_just_after_have_no_outcome():
    pds = pd.DataFrame(
        {"firm_id": "A", "date": ["2009-12-31", "2010-12-31", "2015-06-30"], "pd_12m": 0.1}
    )
    events = pd.DataFrame(
        {"firm_id": "A", "date": ["2010-03-01", "2010-09-01"], "type": ["other_exit", "default"]}
    )
    with pytest.warns(DataWarning, match="1 rows are dated"):
        np.testing.assert_array_equal(
            label_outcomes(pds, events, end=END)["default_12m"], [1, np.nan, np.nan]
        )
    assert label_outcomes(pds, events[:0], end=END)["default_12m"].sum() == 0


def test_a_comparison_is_paired_by_firm_and_date_and_not_by_position(world):
    pds, events = world
    halved = pds.assign(pd_12m=pds["pd_12m"] / 2, firm_id=pds["firm_id"].astype(str))[::-1][100:]
    row = compare_pds(pds, halved, events, end=END).iloc[0]
    assert row["forecasts"] == len(halved) and row[["gain", "lower", "upper"]].eq(0).all()
    assert compare_pds(pds, pds.assign(pd_12m=0.1), events, end=END)["upper"].item() < 0


def test_the_index_is_a_mean_a_weighted_mean_and_a_percentile(world):
    pds = world[0].assign(
        cap=lambda rows: rows["firm_id"] + 1.0, half=lambda rows: rows["half"].replace(1, np.nan)
    )
    own = pds[(pds["date"] == "2005-12-31") & pds["half"].isna()]
    row = (
        vulnerability_index(pds, weight="cap", by="half")
        .query("half.isna() and date.dt.year == 2005")
        .iloc[0]
    )
    expected = (
        own["pd_12m"].mean(),
        np.average(own["pd_12m"], weights=own["cap"]),
        np.percentile(own["pd_12m"], 95),
    )
    np.testing.assert_allclose(
        row[["equally_weighted", "value_weighted", "tail"]].astype(float), expected
    )
    assert "value_weighted" not in vulnerability_index(pds)


def test_levels_count_calendar_months_in_any_order_of_rows():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(
        rng.normal(size=(40, 3)), pd.date_range("2010-01-31", periods=40, freq="ME", name="date")
    )
    wide = wide.mask(rng.random(wide.shape) < 0.4).rename_axis(columns="firm_id")
    rows = wide.stack().dropna().sample(frac=1, random_state=0).rename("x")
    expected = wide.rolling(6, min_periods=3).mean().stack()[rows.index]
    np.testing.assert_allclose(
        level_and_trend(rows.reset_index(), "x", months=6)["x_level"], expected
    )


def test_a_forecaster_sees_nothing_after_its_cut_off(world):
    pds, events = world

    def forecast(rows, known, cut_off, later):
        assert max(rows["date"].max(), known["date"].max()) <= cut_off <= later["date"].min()
        return later[["pd_12m"]][::-1]

    found = walk_forward_pds(pds, events, forecast, cut_offs=["2010-12-31", "2005-12-31"])
    assert len(found.merge(pds)) == len(found) == (pds["date"] >= "2005-12-31").sum()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda pds: pds.assign(pd_12m=100 * pds["pd_12m"]), "column pd_12m.*not a probability"),
        (lambda pds: pds.rename(columns={"pd_12m": "pd"}), "no column of PDs"),
        (lambda pds: pd.concat([pds, pds[:1]]), "second row"),
        (lambda pds: pds.assign(firm_id=pds["firm_id"].map("x{}".format)), "Write them alike"),
    ],
)
def test_mistakes_are_named(world, change, message):
    with pytest.raises(InputError, match=message):
        accuracy(change(world[0]), world[1], end=END)


def test_aggregates_are_those_of_a_plain_groupby():
    pds = pd.DataFrame({"firm_id": range(6), "date": "2020-06-30", "land": [*"aabbb", None]})
    pds["pd_12m"] = [0.1, 0.3, 0.2, np.nan, 0.6, 0.5]
    table = aggregate_pds(pds, by="land")
    assert table["firms"].tolist() == [2, 2, 1] and table[
        "expected_defaults"
    ].tolist() == pytest.approx([0.4, 0.8, 0.5])


@given(st.lists(st.floats(0, 3), min_size=3, max_size=3))
def test_spreads_of_any_stepwise_intensity_are_those_of_its_days(levels):
    horizons = np.array([1, 7, 24])
    pds = -np.expm1(-np.cumsum(levels * np.diff(horizons, prepend=0) / 12))
    table = pd.DataFrame([pds], columns=[f"pd_{months}m" for months in horizons])
    months = 12 * np.arange(1, 900) / 365
    by_day = np.select([months <= 1, months <= 7], levels[:2], levels[2])
    found = spread_table(table.assign(firm_id="A", date="2018-06-29"), rate=0.03)["spread_2y"]
    assert found.item() == pytest.approx(actuarial_spread(by_day, "2018-06-29", 2, 0.03), abs=1e-12)


def test_spreads_of_a_table_are_those_of_its_intensities():
    intensity = np.where(np.arange(1, 900) <= 365, 0.02, 0.05)
    pds = pd.DataFrame({"firm_id": ["A", "B"], "date": "2018-06-29", "pd_12m": -np.expm1(-0.02)})
    pds["pd_24m"] = [-np.expm1(-0.07), np.nan]
    table = spread_table(pds, rate=0.03)
    expected = [actuarial_spread(intensity, "2018-06-29", years, 0.03) for years in (1, 2)]
    assert table.iloc[0, 2:].tolist() == pytest.approx(expected) and table.iloc[1, 2:].isna().all()
    with pytest.raises(InputError, match="cumulative"):
        spread_table(pds.assign(pd_24m=0.001), rate=0.03)
