from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit, logit
from sklearn.linear_model import Lasso, Ridge
from statsmodels.tsa.api import VAR

from cri_lib.systemic import dynamics as residuals
from cri_lib.systemic.crisifi import why_not
from cri_lib.systemic.dynamics import fit_dynamics
from cri_lib.systemic.factors import fit_factors, median_logits
from cri_lib.systemic.lasso import adaptive_lasso
from cri_lib.systemic.network import network_on
from cri_lib.systemic.options import SystemicOptions
from cri_lib.systemic.recalibration import next_month_pds, recalibrate
from tests.systemic.financial_system import financial_system

SYSTEM = financial_system(40, 2, 120, seed=0)
LAST = SYSTEM.medians.index[-1]


def test_an_economy_switches_to_its_own_median_once_and_for_good():
    dates, counts = pd.date_range("2018-01-31", periods=4, freq="ME", unit="us"), [29, 30, 3, 0]
    small = pd.DataFrame({"date": dates.repeat(counts), "domicile": "NZL", "pd": 0.01})
    large = pd.DataFrame({"date": dates.repeat(40), "domicile": "AUS", "pd": 0.02})
    other = pd.DataFrame({"date": dates.repeat(200), "domicile": "USA", "pd": 0.03})
    rows = pd.concat([small, large, other], ignore_index=True).assign(sector="energy", poe=0.0)
    found = median_logits(rows, pd.Series({"NZL": "Pacific", "AUS": "Pacific"}))
    np.testing.assert_allclose(found["economy", "NZL", "pd"], logit([0.02, 0.01, 0.01, 0.02]))
    assert np.isfinite(found).all(axis=None) and (found["global", "all", "pd"] == logit(0.03)).all()


@pytest.fixture(scope="module")
def factors():
    return fit_factors(SYSTEM.medians)


def test_factors_are_standardised_and_industries_orthogonal_to_the_global_pair(factors):
    np.testing.assert_allclose(
        [factors.values.mean(axis=0), factors.values.std(axis=0) - 1], 0, atol=1e-9
    )
    industries = [f for f, (kind, _) in enumerate(factors.names) if kind == "industry"]
    np.testing.assert_allclose(
        np.einsum("ta,tfb->fab", factors.values[:, 0], factors.values[:, industries]), 0, atol=1e-8
    )


def test_each_pair_follows_statsmodels_var_without_an_intercept(factors):
    for f in (0, 3, -1):
        fitted = VAR(factors.values[:, f]).fit(1, trend="n")
        np.testing.assert_allclose(
            factors.step(factors.values[:-1])[:, f], fitted.fittedvalues, atol=1e-9
        )
        np.testing.assert_allclose(factors.shocks[:, f], fitted.resid, atol=1e-9)
    past, drawn = (
        one.reshape(len(one), -1)
        for one in (factors.shocks, factors.draw_shocks((100_000,), np.random.default_rng(0)))
    )
    np.testing.assert_allclose(drawn.T @ drawn / len(drawn), past.T @ past / len(past), atol=0.015)


def test_a_rounding_error_does_not_deal_the_scenarios_anew():
    # A small economy can have the very medians of a wider set.
    tied, rng = SYSTEM.medians.copy(), np.random.default_rng(0)
    tied.iloc[:, -2:] = tied.iloc[:, :2].to_numpy()
    first, *others = (
        fit_factors(tied + error * rng.standard_normal(tied.shape)).draw_shocks(
            (5,), np.random.default_rng(0)
        )
        for error in (0, 1e-12, 1e-8)
    )
    assert np.abs(first - others).max() < 1e-5


def test_adaptive_lasso_is_scikit_learns_on_rescaled_columns_and_finds_the_true_factors():
    rng, noise_kept = np.random.default_rng(0), []
    for _ in range(20):
        x = rng.standard_normal((60, 12)) + 0.5 * rng.standard_normal((60, 1))
        y = -7 + x[:, 0] - 0.6 * x[:, 5] + 0.3 * rng.standard_normal(60)
        fitted, penalty = adaptive_lasso(x, y)
        scale = np.abs(Ridge(alpha=60e-3).fit(x, y).coef_)
        reference = Lasso(penalty, tol=1e-12, max_iter=10**5).fit(x * scale, y)
        np.testing.assert_allclose(
            fitted, [reference.intercept_, *reference.coef_ * scale], atol=1e-6
        )
        np.testing.assert_allclose(fitted[[1, 6]], [1, -0.6], atol=0.2)
        noise_kept.append(np.count_nonzero(fitted) - 3)
    assert np.mean(noise_kept) < 2.5
    np.testing.assert_allclose(
        adaptive_lasso(x * (np.arange(12) > 0), np.full(60, -27.0))[0], [-27, *[0] * 12]
    )


@pytest.fixture(scope="module")
def gappy():
    """Sixty months of 80 series in correlated pairs, a fifth of them missing."""
    rng = np.random.default_rng(1)
    series = rng.standard_normal((60, 80)) + 2 * rng.standard_normal((60, 40)).repeat(2, axis=1)
    series[:52, 0] = series[rng.random(series.shape) < 0.2] = np.nan
    return series


def test_autoregressions_recover_their_parameters_across_gaps():
    rng = np.random.default_rng(0)
    series = lfilter([1], [1, -0.7], 0.3 * rng.standard_normal((20000, 1)), axis=0)
    series[rng.random(20000) < 0.3] = np.nan
    np.testing.assert_allclose(residuals.autoregressions(series)[:2], [[0.7], [0.3]], atol=0.015)


def test_pairwise_correlations_are_those_of_pandas(gappy):
    expected = pd.DataFrame(gappy).corr(min_periods=12).fillna(0).to_numpy() * (1 - np.eye(80))
    np.testing.assert_allclose(residuals.pairwise(gappy)[0], expected, atol=1e-12)


def test_validation_losses_equal_a_plain_loop_over_levels(gappy):
    rng, expected = np.random.default_rng(0), 0
    for _ in range(6):
        fitted, held = np.split(rng.permutation(gappy), [45])
        own, other = residuals.pairwise(fitted), residuals.pairwise(held, 4)[0]
        expected += np.array(
            [np.sum((residuals.shrunk(*own, level) - other) ** 2) / 2 for level in residuals.LEVELS]
        )
    np.testing.assert_allclose(
        residuals.validation_losses(gappy, np.random.default_rng(0)), expected
    )


def test_thresholding_keeps_the_true_pairs_in_a_valid_sparse_matrix(gappy):
    assert np.linalg.eigvalsh(residuals.pairwise(gappy)[0] + np.eye(80))[0] < 0
    root, _ = residuals.sparse_correlation(gappy, np.random.default_rng(0))
    found = root @ root.T
    np.testing.assert_allclose(np.diag(found), 1)
    assert np.diag(found, 1)[2::2].min() > 0.2 and np.mean(np.abs(found) < 1e-12) > 0.8


def of_first_firms(count, factors):
    logits = SYSTEM.logits.to_numpy().reshape(120, 40, 2)[:, :count]
    economy = np.array(
        [factors.names.index(("economy", name)) for name in SYSTEM.labels["domicile"][:count]]
    )
    return fit_dynamics(factors, logits, economy, np.random.default_rng(0))


@pytest.fixture(scope="module")
def dynamics(factors):
    return of_first_firms(6, factors)


def plain_curves(d, states, own, months, rng):
    """Cumulative PDs (paths, firms, months), stepping from each path's factors and residuals."""
    alive, total, curves = 1, 0, []
    for _ in range(months):
        chances = expit(d.intercept + np.einsum("nfa,sfa->sna", d.loadings, states) + own)
        total, alive = (
            total + alive * chances[..., 0],
            alive * np.maximum(1 - chances.sum(axis=-1), 0),
        )
        curves.append(total)
        states, own = plain_step(d, states, own, rng)
    return np.stack(curves, axis=-1)


def plain_step(d, states, own, rng):
    shocks = (rng.standard_normal((len(states), len(d.root))) @ d.root.T).reshape(own.shape)
    moved = np.einsum("fab,sfb->sfa", d.factors.transition, states) + d.factors.draw_shocks(
        (len(states),), rng
    )
    return moved, d.drift + d.persistence * own + d.deviation * shocks


def today(d, paths):
    return np.repeat(d.factors.values[-1:], paths, axis=0), np.repeat(
        d.residual[None], paths, axis=0
    )


def test_the_recalibrated_model_reproduces_the_pd_curves_on_fresh_paths(dynamics):
    targets, rng = SYSTEM.curves.to_numpy()[:6], np.random.default_rng(0)
    fitted, curves = recalibrate(dynamics, targets, rng)
    before, after = (np.abs(np.log(curves[:, n] / targets)).mean() for n in (0, 1))
    assert after < 0.02 and before > 0.2
    for model, expected in ((fitted, targets), (dynamics, curves[:, 0])):
        np.testing.assert_allclose(
            plain_curves(model, *today(model, 6000), 60, rng).mean(axis=0), expected, rtol=0.1
        )


def test_recalibration_never_spoils_a_curve_that_fits_already(dynamics):
    for seed in range(5):
        own = recalibrate(dynamics, SYSTEM.curves.to_numpy()[:6], np.random.default_rng(seed))[1][
            :, 0
        ]
        _, curves = recalibrate(dynamics, 1.01 * own, np.random.default_rng(seed))
        before, after = (np.sum(np.log(curves[:, n] / (1.01 * own)) ** 2, axis=1) for n in (0, 1))
        assert (after <= before).all()


def test_recalibration_recovers_from_loadings_that_are_far_too_large(factors):
    estimated = of_first_firms(40, factors)
    wild, targets = replace(estimated, loadings=16 * estimated.loadings), SYSTEM.curves.to_numpy()
    for seed in range(2):
        fitted = recalibrate(wild, targets, np.random.default_rng(seed))[1][:, 1]
        assert np.sqrt(np.mean(np.log(fitted / targets) ** 2, axis=1)).max() < 0.2


def test_next_months_pds_are_those_of_a_plain_nested_simulation(dynamics):
    rng = np.random.default_rng(0)
    model = replace(dynamics, drift=dynamics.drift + 0.03)
    states, own = (part.repeat(40, axis=0) for part in plain_step(model, *today(model, 2000), rng))
    expected = (
        plain_curves(model, states, own, 12, rng)[..., -1].reshape(2000, 40, 6).mean(axis=1).T
    )
    ours = next_month_pds(model, 20000, rng)
    # One call's scenarios share their inner paths, and so an error of a few per cent in their
    # level.
    levels = np.mean([next_month_pds(model, 1000, rng) for _ in range(40)], axis=(0, 2))
    np.testing.assert_allclose(levels, expected.mean(axis=1), rtol=0.03)
    # The plain version has noise of its own inner paths, which dilutes its correlations a little.
    np.testing.assert_allclose(np.corrcoef(ours), np.corrcoef(expected), atol=0.13)


def test_the_network_finds_the_clusters_and_uses_no_later_month():
    found = network_on(SYSTEM, LAST, 4000, 0)
    strongest = np.abs(found.partial.to_numpy()).argmax(axis=1)
    assert np.mean(strongest // 5 == np.arange(40) // 5) > 0.75  # by chance, one in ten
    later = pd.DatetimeIndex([LAST + pd.offsets.MonthEnd()])
    longer = {
        name: pd.concat([table, table[:1].set_axis(later)])
        for name in ("medians", "logits")
        for table in [getattr(SYSTEM, name)]
    }
    assert network_on(replace(SYSTEM, **longer), LAST, 4000, 0).partial.equals(found.partial)


@pytest.mark.parametrize(
    ("data", "months", "reason"),
    [
        (financial_system(4, 1, 60, seed=0), 1, "last month has 4"),
        (financial_system(10, 1, 30, seed=0), 1, "this run has 30"),
        (SYSTEM, 0, "is zero"),
    ],
)
def test_too_little_data_has_a_reason(data, months, reason):
    assert (
        reason in why_not(data, SystemicOptions(crisifi_months=months))
        and why_not(SYSTEM, SystemicOptions()) is None
    )
