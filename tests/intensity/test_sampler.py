from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from cri_lib import Break, FitWarning, Model, calibrate
from cri_lib._support.tempering import (
    distinct_size,
    effective_size,
    metropolis,
    next_power,
    normalised,
    resample,
)
from cri_lib.intensity import calibration
from cri_lib.intensity.curves import curves
from cri_lib.intensity.form import form_of
from cri_lib.intensity.model import design_matrix
from cri_lib.intensity.outcomes import RiskSets, follow_firms, risk_sets
from cri_lib.intensity.prior import Task, fitted_normal, wide_prior
from cri_lib.intensity.smc import correction, quadratic_sampler
from cri_lib.intensity.smc.conditional_gaussian import strike_out
from cri_lib.intensity.smc.direct_sampler import ExactBridge, propose_mixture
from cri_lib.intensity.smc.moves import Guide, gaussian_move
from cri_lib.intensity.smc.quadratic import calendar_of, expand
from cri_lib.simulation.known_answer import known_answer_panel
from cri_lib.simulation.moving_panel import moving_panel
from tests import plain
from tests.intensity.parts import exact, gap, quadratic_for, reports_bands, spread


@pytest.fixture(scope="module")
def known():
    return known_answer_panel(20000, seed=1)


@pytest.fixture(scope="module")
def fitted(known):
    return known.fit()


@pytest.mark.parametrize("kind", ["default", "other_exit"])
def test_recovers_known_curves(known, fitted, kind):
    assert gap(fitted, known.truth[kind], kind) < 3.5
    assert (fitted.coefficients(kind) - known.truth[kind]).abs().mean().max() < 0.06


@pytest.mark.parametrize(("per_year", "horizons"), [(4, 20), (1, 5)])
def test_recovers_quarterly_and_annual_curves(per_year, horizons):
    known = known_answer_panel(
        20000, seed=2, horizons=horizons, periods_per_year=per_year, cohorts=4
    )
    model = known.fit(particles=300)
    assert gap(model, known.truth["default"]) < 3.5
    np.testing.assert_allclose(
        model.predict(known.panel, horizons).mean(),
        known.true_pds(known.panel)[horizons].mean(),
        rtol=0.04,
    )


def test_agrees_across_seeds_and_priors(known, fitted):
    assert gap(fitted, known.fit(seed=7).coefficients()) < 0.3
    assert gap(fitted, known.fit(prior_deviation=15).coefficients()) < 0.4


def test_agrees_with_direct_maximisation():
    known = known_answer_panel(8000, seed=3, horizons=24, cohorts=4)
    outcomes, design = (
        follow_firms(known.panel, known.events, known.end, 12),
        design_matrix(known.panel, known.covariates),
    )
    risk = risk_sets(outcomes, np.ones(len(design), bool), design, "default", 24, 12)
    survived = np.arange(24) < risk.survived[:, None]

    def coefficients(theta):
        rhos = [theta[:4], *([0, *theta[start : start + 3]] for start in (4, 7, 10))]
        return np.column_stack([plain.nelson_siegel(np.arange(24) / 12, *one) for one in rhos])

    def loss(values):
        means = np.exp(design @ values.T) / 12
        return (
            means[survived].sum()
            - np.log(-np.expm1(-means[risk.event, risk.survived[risk.event]])).sum()
        )

    bounds = [(-8, 8), *[(-8, 8), (-8, 8), (0.05, 20)] * 4]
    best = minimize(lambda theta: loss(coefficients(theta)), [-3, *[0, 0, 1] * 4], bounds=bounds)
    model = known.fit()
    assert abs(loss(model.coefficients().to_numpy()) - best.fun) < 3
    assert (
        np.abs((model.coefficients().to_numpy() - coefficients(best.x)) / spread(model)).mean()
        < 0.5
    )


@pytest.mark.slow
def test_agrees_with_the_direct_sampler_on_curves_and_intervals_with_a_break_and_a_binding_sign(
    monkeypatch,
):
    # Both get as many particles on the way, since their noise widens the self-normalised bands.
    monkeypatch.setattr(quadratic_sampler, "SEQUENTIAL_PARTICLES", 400)
    data = moving_panel(120, 36, 4, seed=4, default_rate=0.4, exit_rate=0.2)
    options = {"horizons": 9, "particles": 400, "nonpositive": ["x2", "x4"], "end": data.end}
    breaks = [Break(covariate="x1", date="1991-01-31")]
    fast, direct = (
        calibrate(data.panel, data.events, data.covariates, sampler=name, breaks=breaks, **options)
        for name in ("stand_in", "direct")
    )
    for kind in ("default", "other_exit"):
        assert gap(fast, direct.coefficients(kind), kind) < 0.6
        assert np.median(spread(direct, kind) / spread(fast, kind)) == pytest.approx(1, abs=0.15)
        for bands in (Model.bands, reports_bands):
            ours, theirs = (bands(model, kind).eval("upper - lower") for model in (fast, direct))
            assert (ours / theirs).median() == pytest.approx(1, abs=0.1) and (
                ours / theirs
            ).between(0.6, 1.6).all()
    path = direct.tempering_path()
    assert path.query("purpose == 're-initialisation'")["period"].unique().tolist() == [
        11,
        21,
        path["period"].max(),
    ]
    assert (
        path["moves"] * path["acceptance"] * 2 >= np.where(path["power"] == 1, 2, 1) - 1e-9
    ).all()


def test_same_seed_gives_the_same_numbers_on_any_number_of_threads():
    known, threads = (
        known_answer_panel(2000, seed=5, horizons=12, cohorts=3),
        numba.get_num_threads(),
    )
    first = known.fit(particles=100)
    numba.set_num_threads(1)
    try:
        second = known.fit(particles=100)
    finally:
        numba.set_num_threads(threads)
    assert first.summary().equals(second.summary())
    assert not first.summary().equals(known.fit(particles=100, seed=1).summary())


BREAKS = [
    Break(covariate="signed", date="1971-01-31", one_rate=True),
    Break(covariate="intercept", date="1970-09-30", shape="impulse", zero_rho1=True),
]


@pytest.fixture(scope="module", params=[[], BREAKS], ids=["plain", "breaks"])
def weak_data(request):
    """With so little data, importance sampling from the prior gives the posterior.

    One constraint binds.
    """
    rng = np.random.default_rng(6)
    design = np.column_stack([np.ones(40), rng.standard_normal((40, 2))])
    event = design[:, 1] > 0.7
    months = np.arange(40) // 10 * 7
    risk = RiskSets(design, months, np.where(event, rng.integers(8, size=40), 8), event, 8, 1 / 12)
    form = form_of(np.arange(8) / 12, ["signed", "free"], ["signed"], breaks=request.param)
    prior = wide_prior(form, np.array([1.0, 0.7, 0.7]))
    return risk, prior, prior.draw(400_000, rng)


def assert_same_distribution(particles, weights, draws, log_likelihood):
    reference = normalised(log_likelihood)
    assert effective_size(reference) > 3000
    mean = np.tensordot(reference, draws, 1)
    deviation = np.sqrt(np.tensordot(reference, (draws - mean) ** 2, 1))
    free = deviation > 0
    ours = np.tensordot(weights, particles, 1)
    np.testing.assert_allclose((ours - mean)[free] / deviation[free], 0, atol=0.09)
    np.testing.assert_allclose(
        np.sqrt(np.tensordot(weights, (particles - ours) ** 2, 1))[free] / deviation[free],
        1,
        atol=0.08,
    )


def assert_exact_posterior(particles, weights, weak_data):
    risk, prior, draws = weak_data
    assert_same_distribution(
        particles, weights, draws, exact(risk, prior.form.breaks)(curves(draws, prior.form.times))
    )


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.slow
def test_gaussian_moves_sample_the_quadratic(weak_data, fitted):
    risk, prior, draws = weak_data
    rng = np.random.default_rng(0)
    if fitted:
        # As in re-initialisation, where d is normal and correlated with the weights.
        prior = fitted_normal(
            prior.form, 0.6 * (draws + 0.25 * draws[..., 3:] * prior.form.free)[:5000]
        )
        draws = prior.draw(100_000, rng)
    quadratic = quadratic_for(
        risk, curves(0 * draws[:1], prior.form.times), prior.form.breaks
    ).scaled(0.5)
    moved, _ = gaussian_move(draws[:4000], quadratic, prior, rng, updates=50 * draws.shape[1])
    assert_same_distribution(
        moved, np.full(4000, 1 / 4000), draws, quadratic(curves(draws, prior.form.times))
    )


@given(st.integers(0, 7), st.integers(0, 1000))
def test_striking_out_a_weight_leaves_the_cholesky_factor_of_the_others(place, seed):
    draws = np.random.default_rng(seed).standard_normal((8, 9))
    root, moving = np.linalg.cholesky(precision := draws @ draws.T), np.arange(8)
    strike_out(root, moving, place, 8, np.empty((2, 8)))
    kept = np.delete(np.arange(8), place)
    np.testing.assert_array_equal(moving[:7], kept)
    np.testing.assert_allclose(
        root[:7, :7], np.linalg.cholesky(precision[np.ix_(kept, kept)]), atol=1e-10
    )


@pytest.mark.slow
def test_the_quick_sampler_of_refits_reaches_the_exact_posterior(weak_data):
    risk, prior, _ = weak_data
    found = quadratic_sampler.sample_quickly(
        Task(risk, prior, np.array([21]), 4000), np.random.default_rng(0)
    )
    assert_exact_posterior(found.parameters, found.weights, weak_data)


@pytest.mark.parametrize("weak_data", [[]], indirect=True)
@pytest.mark.slow
def test_mixture_moves_keep_the_exact_posterior(weak_data):
    (risk, prior, draws), rng = weak_data, np.random.default_rng(0)
    bridge = ExactBridge(
        prior, prior, risk.take(slice(0)), risk, calendar_of(risk.month, prior.form.breaks), Guide()
    )
    start = rng.choice(draws, 6000, p=normalised(exact(risk)(curves(draws, prior.form.times))))
    particles = bridge.evaluate(start)
    for _ in range(200):
        particles, _ = metropolis(
            bridge, particles, 1.0, propose_mixture(particles.parameters, prior.form.free, rng), rng
        )
    assert np.mean((particles.parameters != start).any(axis=2)) > 0.99
    assert_exact_posterior(particles.parameters, np.full(6000, 1 / 6000), weak_data)


@pytest.mark.slow
def test_a_poor_quadratic_is_tempered_to_the_exact_posterior(weak_data, monkeypatch):
    risk, prior, draws = weak_data

    def off_centre(rows, prior, calendar, warm_up, **_):
        around = np.zeros((1, 8, draws.shape[1]))
        around[..., :3] = 1.0, 0, 0.5
        return expand(rows, around, calendar)

    monkeypatch.setattr(quadratic_sampler, "centre", off_centre)
    found = quadratic_sampler.sample_with_quadratic(
        Task(risk, prior, np.array([14, 21]), 6000), np.random.default_rng(0)
    )
    assert found.correction_ess < 3000 and (found.path["purpose"] == "exact correction").any()
    assert_exact_posterior(found.parameters, found.weights, weak_data)


def test_a_particle_that_is_trapped_far_away_does_not_take_over_a_refit(monkeypatch):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(3000), rng.standard_normal(3000)])
    waits = rng.geometric(-np.expm1(-np.exp(design[:, 1] - 1) / 12)) - 1
    risk = RiskSets(design, np.zeros(3000, int), np.minimum(waits, 8), waits < 8, 8, 1 / 12)
    prior = wide_prior(form_of(np.arange(8) / 12, ["x"]), np.array([5.0, 5.0]))
    # Intensities near zero, where the approximation is far below the exact likelihood.
    trapped = np.array([[-30.0, 0, 0, 0], [0, 0, 0, 0]])
    calls = []

    def first_stays_put(parameters, *arguments, **options):
        moved, rate = gaussian_move(parameters, *arguments, **options)
        moved[(parameters == trapped).all(axis=(1, 2)) if calls else 0] = trapped
        calls.append(None)
        return moved, rate

    monkeypatch.setattr(correction, "gaussian_move", first_stays_put)
    found = quadratic_sampler.sample_quickly(Task(risk, prior, np.array([0]), 50), rng)
    assert found.correction_ess > 25
    np.testing.assert_allclose(
        found.mean_curves(np.array([0.3]), np.zeros(1)), [[[-1, 1]]], atol=0.2
    )


@pytest.mark.parametrize("weak_data", [[]], indirect=True)
def test_a_few_heavy_weights_are_diluted_and_keep_their_mass(weak_data):
    (risk, prior, draws), rng = weak_data, np.random.default_rng(0)
    expansion = expand(
        risk, curves(0 * draws[:1], prior.form.times), calendar_of(risk.month, prior.form.breaks)
    )
    quadratic = expansion.total()
    start = rng.choice(draws, 40_000, p=normalised(quadratic(curves(draws, prior.form.times))))
    start, _ = gaussian_move(start, quadratic, prior, rng, updates=12)
    edge = np.quantile(curves(start, prior.form.times)[:, 0, 2], 0.995)

    # The likelihood is twenty times its approximation on half a per cent of the latter's mass.
    def with_gaps(particles):
        return particles, np.log(20) * (curves(particles, prior.form.times)[:, 0, 2] > edge)

    def more(earlier):
        return with_gaps(gaussian_move(earlier[-40_000:], quadratic, prior, rng, updates=36)[0])

    pooled = quadratic_sampler._pooled(*with_gaps(start), more, rng)
    assert effective_size(normalised(with_gaps(start)[1])) < 20_000
    assert distinct_size(pooled, np.ones(40_000)) >= 20_000
    assert np.mean(curves(pooled, prior.form.times)[:, 0, 2] > edge) == pytest.approx(
        0.1 / 1.095, rel=0.12
    )


@pytest.mark.slow
def test_reinitialising_from_misplaced_particles_reaches_the_exact_posterior(weak_data):
    risk, prior, draws = weak_data
    task = Task(risk, prior, np.array([21]), 6000, earlier=draws[draws[:, 2, 1] > 0.5][:6000])
    found = quadratic_sampler.sample_with_quadratic(task, np.random.default_rng(0))
    assert found.path["purpose"].iloc[0] == "re-initialisation"
    assert_exact_posterior(found.parameters, found.weights, weak_data)


def test_tempering_keeps_a_quarter_of_the_ess_and_takes_every_period(fitted):
    path = fitted.tempering_path()
    assert (path["ess"] >= path["particles"] / 4).all()
    assert len(path.query("power == 1 and purpose == 'new data'")) == 12
    assert 0.2 < fitted.diagnostics().loc["default", "acceptance"] < 1
    gain = np.random.default_rng(0).normal(0, 50, 1000)
    step = next_power(gain, 0.0)
    assert (
        effective_size(normalised(step * gain))
        >= 250
        > effective_size(normalised(1.3 * step * gain))
    )


def test_resampling_is_proportional_and_copies_count_once():
    chosen = resample(np.array([0.5, 0.25, 0.25, 0.0]), np.random.default_rng(0))
    assert list(chosen) == [0, 0, 1, 2]
    assert distinct_size(np.arange(4.0).reshape(4, 1, 1)[chosen], np.ones(4)) == pytest.approx(
        16 / 6
    )


@pytest.mark.slow
def test_the_samplers_agree_with_sixteen_correlated_covariates():
    known, rng = known_answer_panel(4000, seed=8, horizons=12, cohorts=4), np.random.default_rng(8)
    noise = {f"x{n}": 2 + 0.5 * known.panel["dtd"] + rng.standard_normal(4000) for n in range(13)}
    panel, names = known.panel.assign(**noise), [*known.covariates, *noise]
    options = {
        "end": known.end,
        "horizons": 12,
        "particles": 200,
        "nonpositive": ["profitability", "x0", "x1"],
    }
    fast, direct = (
        calibrate(panel, known.events, names, sampler=name, **options)
        for name in ("stand_in", "direct")
    )
    assert gap(fast, direct.coefficients()) < 1


def test_particles_that_lost_the_posterior_are_not_passed_off_as_a_fit(monkeypatch):
    def astray(*arguments):
        found = quadratic_sampler.sample_with_quadratic(*arguments)
        return replace(found, parameters=found.parameters * [1, 0.3, 0.3, 1])

    monkeypatch.setitem(calibration._SAMPLERS, "stand_in", astray)
    with pytest.warns(FitWarning, match="mixed badly"):
        known_answer_panel(3000, seed=0, horizons=12, cohorts=2).fit(particles=60)
