from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from sklearn.metrics import roc_auc_score

from cri_lib import InputError, actuarial_spread
from cri_lib._support.arrays import fractional_month
from cri_lib.covariates.history import Past, split_months
from cri_lib.covariates.names import COVARIATES
from cri_lib.covariates.panel import build_panels
from cri_lib.intensity.groups import with_economy_terms
from cri_lib.intensity.model import design_matrix, mean_curves
from cri_lib.measures.accuracy import resampled_ratios
from cri_lib.measures.aggregates import aggregate
from cri_lib.measures.attribution import explain_day
from cri_lib.measures.daily import daily_pds, pds_on
from cri_lib.measures.discounting import Curves
from cri_lib.measures.firm_spreads import spreads_of
from cri_lib.measures.refits import Refits
from cri_lib.measures.scoring import PD_COLUMNS
from cri_lib.measures.walk_forward import cut_offs
from cri_lib.merton.from_tables import dtd_on_days
from cri_lib.merton.pricing import equity_value
from cri_lib.treatment.cleaned import alive_on, dtd_inputs
from tests.pipeline.test_point_in_time import with_other_future


@pytest.fixture(scope="module")
def on(troubled, saved):
    def rows(dates, world=troubled):
        days = alive_on(world.cleaned.firms, pd.to_datetime(dates))
        return pds_on(world.cleaned, world.distances, saved, days, world.settings.rules())

    return rows


@pytest.fixture(scope="module")
def daily(troubled, saved):
    return daily_pds(troubled.cleaned, troubled.distances, saved, troubled.settings.rules(), 70)


def test_a_level_within_the_month_has_the_reports_weights():
    values = np.append(np.arange(1.0, 15) ** 2, [500, 500, np.nan])
    past = Past(
        np.append(np.arange(14), [14, 7, 14]),
        np.append(np.arange(14) - 1, [13, 6, 13]),
        np.append(np.ones(14), [0.25] * 3),
    )
    level, trend = split_months(values, past, np.zeros(17, bool))
    assert level[14] == pytest.approx((0.25 * 500 + values[3:14].sum() + 0.75 * values[2]) / 12)
    assert (
        level[15] == pytest.approx((0.25 * 500 + values[:7].sum()) / 7.25)
        and trend[14] == 500 - level[14]
    )
    assert (
        level[16] == pytest.approx((values[3:14].sum() + 0.75 * values[2]) / 11.75)
        and trend[16] == trend[13]
    )


def test_month_ends_get_their_monthly_pds_whatever_the_basis(on, scores):
    ours = on(scores.pd_with_basis["date"].drop_duplicates().sort_values())
    assert {"own", "sector_median", "guarded", "missing"} <= set(ours["basis"])
    pd.testing.assert_frame_equal(
        ours[list(scores.pd_with_basis)], scores.pd_with_basis, check_exact=True
    )


def test_nothing_jumps_on_the_first_of_a_month(on, daily):
    # No market traded on this Saturday the 1st, so only the calendar has moved since the Friday.
    pds = on(["2017-03-31", "2017-04-01"]).pivot(index="firm_id", columns="date", values="pd_12m")
    moves = (
        np.log(daily.daily_pd.set_index(["firm_id", "date"])["pd_12m"])
        .groupby("firm_id")
        .diff()
        .abs()
    )
    by_day = moves.groupby("date").median()
    assert np.log(pds).diff(axis=1).abs().median().iloc[1] < by_day.median()
    # Sigma and the medians are renewed on the last day of a month, here a trading day.
    assert by_day["2018-11-01"] < 1.5 * by_day.median()


def test_a_days_dtd_is_mertons_with_the_last_month_ends_sigma_and_delta(troubled):
    cleaned, date = troubled.cleaned, pd.Timestamp("2016-05-17")
    market = cleaned.market[cleaned.market["date"] == date]
    inputs = (
        dtd_inputs(cleaned, market, cleaned.statements)
        .assign(firm=market["firm"])
        .astype({"firm_id": "str"})
    )
    last = (
        troubled.distances.dtd.set_index("date")
        .loc[["2016-04-30"]]
        .query("status == 'ok'")[["firm_id", "sigma", "delta"]]
    )
    inputs = inputs.merge(last).dropna().query("volume > 0").sample(40, random_state=0)
    found = dtd_on_days(cleaned, cleaned.statements, troubled.distances.dtd, inputs)["dtd"]
    for ours, row in zip(found, inputs.itertuples(), strict=True):
        debt = (
            row.current_liabilities
            + row.long_term_debt / 2
            + row.delta * max(row.other_liabilities, 0)
        )
        assets = brentq(
            lambda v, r=row, d=debt: equity_value(v, d, r.rate, r.sigma) - r.market_cap,
            debt / 99,
            2 * (debt + row.market_cap),
        )
        assert ours == pytest.approx(np.log(assets / debt) / row.sigma, abs=1e-6)


def test_a_day_uses_nothing_later_in_its_month(stages, troubled_tables, saved, on):
    strict, day = {"point_in_time": True, "delta": 0.5}, pd.Timestamp("2012-05-16")
    early = with_other_future(troubled_tables, pd.Timestamp("2012-07-31"), False)
    first, second = (
        on([day], stages(tables, saved.transforms, **strict))
        for tables in (early, with_other_future(early, day, True))
    )
    assert first["pd_12m"].count() > 300
    pd.testing.assert_frame_equal(
        first[["firm_id", *COVARIATES, *PD_COLUMNS]], second[["firm_id", *COVARIATES, *PD_COLUMNS]]
    )


def test_contributions_add_up_to_the_intensity_and_its_change(troubled, saved, on, daily):
    firm, rules = daily.daily_pd["firm_id"].iloc[0], troubled.settings.rules()
    table = explain_day(
        troubled.cleaned, troubled.distances, saved, rules, firm, pd.Timestamp("2018-11-14")
    )
    pds = on([table["earlier_date"][0], "2018-11-14"]).query("firm_id == @firm")["pd_1m"]
    before, now = np.log(-12 * np.log1p(-pds))
    assert (table["contribution"].sum(), table["change"].sum()) == pytest.approx(
        (now, now - before)
    )
    for name, date, message in (
        (firm + "x", "2018-11-14", "Did you mean"),
        (firm, "2030-01-01", "not listed"),
    ):
        with pytest.raises(InputError, match=message):
            explain_day(
                troubled.cleaned, troubled.distances, saved, rules, name, pd.Timestamp(date)
            )


def test_firms_spreads_are_those_of_their_daily_intensities(troubled, saved, daily):
    rules, curves = (
        troubled.settings.rules(),
        Curves(troubled.cleaned.macro, troubled.tables.curves),
    )
    rows = daily.daily_panel.dropna(subset="pd_12m").groupby("economy").sample(2, random_state=0)
    found = spreads_of(rows, saved.models, rules, curves, 0.3)
    assert (
        found["discounting"].tolist()
        == np.where(rows["economy"] == "USA", "curves", "macro").tolist()
    )
    for label, row in rows.iterrows():
        model = saved.models[row["group"]]
        beta = mean_curves(
            model, "default", np.arange(1, 1926) / 365, fractional_month([row["date"]])
        )[0]
        y = design_matrix(
            with_economy_terms(rows.loc[[label]], rules, model.covariates), model.covariates
        )[0]
        expected = [
            actuarial_spread(
                np.exp(beta @ y), row["date"], n, curves.on(row["economy"], row["date"])[0], 0.3
            )
            for n in range(1, 6)
        ]
        assert found.loc[label].iloc[:5].tolist() == pytest.approx(expected, rel=1e-5)


def test_aggregates_go_by_domicile_and_distributions_have_the_expected_mean(
    troubled, scores, daily
):
    firms = troubled.cleaned.firms.assign(
        domicile=lambda rows: rows["domicile"].mask(rows.index % 5 == 0, "BMU")
    )
    found = aggregate(
        scores, daily, replace(troubled.cleaned, firms=firms), troubled.tables.portfolios
    )
    own = scores.pd_with_basis.merge(
        firms.query("domicile == 'BMU' and sector == 'industrial'")[["firm_id"]]
    )
    pds = own.loc[own["date"] == "2015-06-30", "pd_24m"].dropna()
    row = found.aggregates.set_index(["domicile", "sector", "date", "horizon"]).loc[
        ("BMU", "industrial", "2015-06-30", 24)
    ]
    assert row.tolist() == pytest.approx([len(pds), pds.median(), pds.mean(), pds.sum()])
    keys, counts = ["domicile", "sector", "date", "horizon"], found.default_distributions
    means = (
        (counts["defaults"] * counts["probability"]).groupby([counts[key] for key in keys]).sum()
    )
    np.testing.assert_allclose(
        means, found.daily_aggregates.set_index(keys).loc[means.index, "expected_defaults"]
    )
    latest = (
        pd.concat([scores.pd, daily.daily_pd])
        .sort_values("date")
        .drop_duplicates("firm_id", keep="last")
    )
    book = troubled.tables.portfolios.dropna(subset="exposure").query("date == date.max()")
    total = book["exposure"].sum()
    failed = troubled.cleaned.events.query("type == 'default'")["firm_id"]
    book = book.merge(latest, on="firm_id", suffixes=("_listed", ""))
    current = book["date"] >= latest["date"].max() - pd.Timedelta(days=366)
    book = book[current & ~(book["firm_id"].isin(failed) & (book["date"] < latest["date"].max()))]
    losses = found.loss_distributions.query("horizon == 12")
    assert 0 < losses["unrated_exposure"].iloc[0] == pytest.approx(total - book["exposure"].sum())
    assert losses["loss"] @ losses["probability"] == pytest.approx(
        book["exposure"] @ book["pd_12m"]
    )


def test_resampling_firms_equals_scikit_learn_on_weighted_rows():
    rng = np.random.default_rng(0)
    firms, values = np.arange(60).repeat(5), rng.integers(20, size=300).astype(float)
    defaulted, copies = (
        rng.random(300) < values / 40,
        np.random.default_rng(7).multinomial(60, np.full(60, 1 / 60), 5),
    )
    expected = [
        2 * roc_auc_score(defaulted, values, sample_weight=own[firms]) - 1 for own in copies
    ]
    np.testing.assert_allclose(resampled_ratios(values, defaulted, firms, 7, 5), expected)


def test_refits_start_at_the_21st_default_and_follow_the_defaults_or_the_calendar():
    dates = pd.date_range("2010", "2014-12-31", freq="ME")
    events = pd.DataFrame({"date": dates - pd.Timedelta(days=9), "type": "default"})
    assert cut_offs(events, dates, None).equals(dates[[20, 31, 47]])
    assert cut_offs(events, dates, 12).equals(dates[[20, 23, 35, 47, 59]])
    assert cut_offs(events, dates[11::12], None).equals(dates[[23, 35, 47]])
    assert (
        cut_offs(events[:20], dates, 12).empty
        and cut_offs(events.assign(type="other_exit"), dates, 1).empty
    )


@pytest.mark.slow
def test_a_refits_panels_are_those_built_from_data_that_stop_there(troubled):
    cleaned = troubled.cleaned
    refits = Refits(cleaned, troubled.distances, None, troubled.settings)
    for cut, stop in (
        pd.to_datetime([f"{year}-12-31", f"{year + 1}-06-30"]) for year in (2013, 2015)
    ):
        firms = cleaned.firms.assign(last_month=cleaned.firms["last_month"].clip(upper=stop))
        settings = troubled.settings.model_copy(update={"calibration_end": cut.date()})
        wanted, _ = build_panels(replace(cleaned, firms=firms), troubled.distances, settings)
        found = refits.panels(cleaned, cut, stop)
        pd.testing.assert_frame_equal(found.panel, wanted.panel, check_exact=True)
        pd.testing.assert_frame_equal(
            found.calibration_panel, wanted.calibration_panel, check_exact=True
        )


def test_walk_forward_forecasts_know_no_later_outcome(troubled):
    cuts = pd.to_datetime(["2014-12-31", "2016-06-30"])
    events = troubled.cleaned.events
    swapped = events.assign(type=events["type"].mask(events["left_on"] > cuts[0], "default"))
    first, second = (
        Refits(
            replace(troubled.cleaned, events=own), troubled.distances, None, troubled.settings
        ).forecasts(*cuts)[0]
        for own in (events, swapped)
    )
    assert (
        first["pd_12m"].count() > 2000
        and first["date"].between(*cuts, "left").all()
        and first.equals(second)
    )
