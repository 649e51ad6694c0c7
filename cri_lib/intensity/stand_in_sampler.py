"""The expanding-data sampler run on a quadratic stand-in, then corrected by the exact likelihood.

The estimate drifts as periods are added, so they are taken in stretches. Before each, all the rows up to its
end are expanded afresh about their own posterior, which a small pilot cloud finds with the exact likelihood.
While the rows are few, each period's estimate is also weighted by the exact likelihood.

The last correction is importance sampling from the stand-in's posterior to the true one. If its weights are
even enough that is all; if not, the cloud is tempered across with exact Metropolis-Hastings moves.
Either way the particles represent the exact pseudo-posterior: a poor stand-in costs time, not accuracy.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cri_lib.arrays import Floats
from cri_lib.intensity.correction import Correction, centre
from cri_lib.intensity.expansion import Expansion
from cri_lib.intensity.gaussian_moves import gaussian_move
from cri_lib.intensity.journey import Journey
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.nelson_siegel import curves
from cri_lib.intensity.posterior import CORRECTION, NEW_DATA, RECENTRING, RESTART, Posterior
from cri_lib.intensity.prior import fitted_normal
from cri_lib.intensity.stand_in import calendar_of
from cri_lib.intensity.task import Task
from cri_lib.progress import progress_bar
from cri_lib.tempering import cross, effective_size, normalised

REWEIGHT_ONLY_ESS_SHARE = 0.5
_SEARCHES, _SCOUTS = 2, 64
_CLEARLY_HIGHER = 5  # log points
_CHEAP_TERMS = 5e7  # an exact sweep of so many costs about as much as a move
_GROWTH = 2  # of the number of periods in each stretch
_PILOT_PARTICLES = 48
_PILOT_ESS_SHARE, _LAST_PILOT_ESS_SHARE = 0.5, 0.75
_FIRST_UPDATES, _PILOT_UPDATES, _LAST_UPDATES = 30, 10, 20  # per curve


def _stretches(count: int, known: int) -> Iterator[range]:
    """Ranges of period numbers, each adding a like share to the `known` periods and those before it."""
    stops = [count]
    while (earlier := int((known + stops[-1]) / _GROWTH) - known) > 0:
        stops.append(earlier)
    return map(range, [0, *stops[:0:-1]], stops[::-1])


def _through_periods(task: Task, rng: np.random.Generator) -> tuple[Journey, Expansion]:
    """The cloud for the stand-in of all periods, and the expansion behind it."""
    risk, prior, calendar = task.risk, task.prior, calendar_of(task.risk.month, task.prior.form.breaks)
    journey, fresh = Journey(task, rng), task.earlier is None
    known = 0 if fresh else len(np.unique(risk.through(task.periods[0]).period))
    terms = np.cumsum(risk.survived)[np.searchsorted(risk.period, task.periods, side="right") - 1]
    with progress_bar(task.label, len(task.periods), "period") as bar:
        for stretch in _stretches(len(task.periods), known):
            cloud = task.earlier if task.earlier is not None and not stretch.start else journey.parameters
            expansion = centre(
                risk.through(task.periods[stretch[-1]]),
                prior,
                calendar,
                rng.choice(cloud, _PILOT_PARTICLES, replace=False),
                updates=_FIRST_UPDATES if fresh and not stretch.start else _PILOT_UPDATES,
                ess_share=_LAST_PILOT_ESS_SHARE if stretch.stop == len(task.periods) else _PILOT_ESS_SHARE,
                rng=rng,
            )
            period_of_month = expansion.months // round(12 * risk.period_length)
            stops = [0, *np.searchsorted(period_of_month, task.periods, side="right")]
            target = expansion.total(0, stops[stretch.start])
            if stretch.start:
                journey.go_to(target, RECENTRING)
            for n in stretch:
                target = target.plus(expansion.total(stops[n], stops[n + 1]))
                weights = journey.go_to(target, NEW_DATA, may_reweight=0 < n < len(task.periods) - 1)
                if terms[n] * task.particles < _CHEAP_TERMS:
                    weights = journey.exact_weights(risk.through(task.periods[n]), weights)
                journey.trail.reached(journey.parameters, weights)
                bar.update()
    return journey, expansion


def _on_best_peak(
    task: Task, journey: Journey, expansion: Expansion, exact: Likelihood, rng: np.random.Generator
) -> Expansion:
    """Move the cloud to the highest peak that scouts find, and expand about it there.

    A sudden change and a slow drift can explain the same data, and the early leader may have been overtaken.
    """
    prior = task.prior

    def height(parameters: Floats) -> float:
        some = rng.choice(parameters, _PILOT_PARTICLES // 2, replace=False)
        return float(np.mean(exact(curves(some, prior.form.times)) + prior.log_density(some)))

    scouting = replace(task, particles=_SCOUTS, earlier=None)
    best, to_beat = journey.parameters, height(journey.parameters) + _CLEARLY_HIGHER
    for _ in range(_SEARCHES):
        scouts = Journey(scouting, rng, thorough=True)
        scouts.go_to(expansion.total(), RESTART)
        if (reached := height(scouts.parameters)) > to_beat:
            best, to_beat = scouts.parameters, reached
    pilot = rng.choice(best, _PILOT_PARTICLES, replace=False)
    expansion = centre(
        task.risk, prior, expansion.calendar, pilot, updates=_PILOT_UPDATES, ess_share=_LAST_PILOT_ESS_SHARE, rng=rng
    )
    if best is not journey.parameters:
        journey.restart(fitted_normal(prior.form, best))
    journey.go_to(expansion.total(), RECENTRING)
    return expansion


def sample_with_stand_in(task: Task, rng: np.random.Generator) -> Posterior:
    """Particles for Eq. 17 at the last period, and the estimates on the way."""
    journey, expansion = _through_periods(task, rng)
    prior, trail, likelihood = task.prior, journey.trail, Likelihood(task.risk, task.prior.form.breaks)
    # A fresh fit that takes all its rows at once has made such a search already.
    if len(prior.form.breaks.column) and (len(task.periods) > 1 or task.earlier is not None):
        expansion = _on_best_peak(task, journey, expansion, likelihood, rng)
    with progress_bar(f"{task.label}, exact correction", task.particles, "particle") as bar:
        correction = Correction(task.risk, prior, expansion, partial(likelihood, report=bar.update))
        updates = _LAST_UPDATES * len(prior.form.sign)
        parameters, _ = gaussian_move(journey.parameters, correction.stand_in, prior, rng, updates=updates)
        cloud = correction.evaluate(parameters)
        weights = normalised(cloud.gain)
        if (ess := effective_size(weights)) < REWEIGHT_ONLY_ESS_SHARE * task.particles:
            parameters, steps = cross(correction, cloud, rng)
            trail.crossed(CORRECTION, steps)
            weights = np.full(task.particles, 1 / task.particles)
    return trail.posterior(parameters, weights, ess)
