"""The expanding-data sampler run on a quadratic stand-in, then corrected by the exact likelihood.

The estimate drifts as periods are added, so they are taken in stretches. Before each, all the rows up to its
end are expanded afresh about their own posterior, which a small pilot cloud finds with the exact likelihood.

The last correction is importance sampling from the stand-in's posterior to the true one. If its weights are
even enough that is all; if not, the cloud is tempered across with exact Metropolis-Hastings moves.
Either way the particles represent the exact pseudo-posterior: a poor stand-in costs time, not accuracy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from cri_lib.arrays import Floats
from cri_lib.intensity.correction import Correction, centre
from cri_lib.intensity.expansion import Expansion
from cri_lib.intensity.gaussian_moves import gaussian_move
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.nelson_siegel import curves
from cri_lib.intensity.posterior import CORRECTION, NEW_DATA, RECENTRING, RESTART, Posterior, Trail
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.stand_in import Quadratic, calendar_of
from cri_lib.intensity.task import Task
from cri_lib.intensity.tempering import Cloud, Move, Step, cross, effective_size, normalised
from cri_lib.progress import progress_bar

REWEIGHT_ONLY_ESS_SHARE = 0.5
_CARRY_ESS_SHARE = 0.45  # above this, a period only reweights the cloud
_GROWTH = 2  # of the number of periods in each stretch
_PILOT_PARTICLES = 48
_PILOT_ESS_SHARE, _LAST_PILOT_ESS_SHARE = 0.5, 0.75
_FIRST_UPDATES, _PILOT_UPDATES, _LAST_UPDATES = 30, 10, 20  # per curve


@dataclass(frozen=True)
class StandInBridge:
    """From `start` times the `earlier` stand-in to `prior` times that and the `added` one (Eq. 18)."""

    start: Prior
    prior: Prior
    earlier: Quadratic
    added: Quadratic

    def evaluate(self, parameters: Floats) -> Cloud:
        gain = self.added(curves(parameters, self.prior.form.times))
        if self.start is not self.prior:
            gain += self.prior.log_density(parameters) - self.start.log_density(parameters)
        return Cloud(parameters, gain, np.zeros(len(parameters)))

    def move(self, cloud: Cloud, power: float, rng: np.random.Generator) -> Move:
        target, prior = self.earlier.plus(self.added, power), self.start.toward(self.prior, power)
        # A fitted normal has thin tails, so re-initialisation leans on a few particles unless they move well.
        size = cloud.parameters.shape[1]
        updates = max(3, size // 4) if self.start is self.prior else 3 * size
        moved, rate = gaussian_move(cloud.parameters, target, prior, rng, updates=updates)
        # Every update moves its particle, since slice steps are never rejected. After the last no gain is needed.
        return Move(self.evaluate(moved) if power < 1 else Cloud(moved, cloud.gain, cloud.base), updates, rate)


def _stretches(count: int, known: int) -> Iterator[range]:
    """Ranges of period numbers, each adding a like share to the `known` periods and those before it."""
    stops = [count]
    while (earlier := int((known + stops[-1]) / _GROWTH) - known) > 0:
        stops.append(earlier)
    return map(range, [0, *stops[:0:-1]], stops[::-1])


class _Journey:
    """A cloud on its way through the periods. It is equally weighted for `start` times the `taken` stand-in."""

    def __init__(self, task: Task, nothing: Quadratic, rng: np.random.Generator) -> None:
        self.prior, self.rng, self.trail = task.prior, rng, Trail(task.prior.form, task.periods)
        self.start, self.taken = task.start(), nothing
        self.parameters = self.start.draw(task.particles, rng)

    def go_to(self, target: Quadratic, purpose: str, *, may_reweight: bool = False) -> Floats:
        """The particles' weights for the prior times `target`. They move only if reweighting is not enough."""
        bridge = StandInBridge(self.start, self.prior, self.taken, target.plus(self.taken, -1))
        cloud, purpose = bridge.evaluate(self.parameters), purpose if self.start is self.prior else RESTART
        weights = normalised(cloud.gain)
        if may_reweight and (ess := effective_size(weights)) >= _CARRY_ESS_SHARE * len(weights):
            self.trail.crossed(purpose, [Step(1.0, ess, 0, np.nan)])
            return weights
        self.parameters, steps = cross(bridge, cloud, self.rng)
        self.trail.crossed(purpose, steps)
        self.start, self.taken = self.prior, target
        return np.full(len(weights), 1 / len(weights))


def _expansions(task: Task, rng: np.random.Generator) -> Iterator[tuple[range, Expansion]]:
    """Each stretch of periods, with the expansion of all the rows up to its end."""
    risk, prior, calendar = task.risk, task.prior, calendar_of(task.risk.month, task.prior.form.breaks)
    if task.earlier is None:
        pilot, known, updates = prior.draw(_PILOT_PARTICLES, rng), 0, _FIRST_UPDATES
    else:
        pilot, updates = rng.choice(task.earlier, _PILOT_PARTICLES, replace=False), _PILOT_UPDATES
        known = len(np.unique(risk.through(task.periods[0]).period))
    for stretch in _stretches(len(task.periods), known):
        rows = risk.through(task.periods[stretch[-1]])
        wanted = _LAST_PILOT_ESS_SHARE if stretch.stop == len(task.periods) else _PILOT_ESS_SHARE
        expansion, pilot = centre(rows, prior, calendar, pilot, updates=updates, ess_share=wanted, rng=rng)
        updates = _PILOT_UPDATES
        yield stretch, expansion


def _through_periods(task: Task, rng: np.random.Generator) -> tuple[_Journey, Expansion]:
    """The cloud for the stand-in of all periods, and the expansion behind it."""
    journey = None
    with progress_bar(task.label, len(task.periods), "period") as bar:
        for stretch, expansion in _expansions(task, rng):
            period_of_month = expansion.months // round(12 * task.risk.period_length)
            stops = [0, *np.searchsorted(period_of_month, task.periods, side="right")]
            target = expansion.total(0, stops[stretch.start])
            if journey:
                journey.go_to(target, RECENTRING)
            journey = journey or _Journey(task, target, rng)
            for n in stretch:
                target = target.plus(expansion.total(stops[n], stops[n + 1]))
                weights = journey.go_to(target, NEW_DATA, may_reweight=0 < n < len(task.periods) - 1)
                journey.trail.reached(journey.parameters, weights)
                bar.update()
    return cast(_Journey, journey), expansion


def sample_with_stand_in(task: Task, rng: np.random.Generator) -> Posterior:
    """Particles for Eq. 17 at the last period, and the estimates on the way."""
    journey, expansion = _through_periods(task, rng)
    prior, trail, parameters = task.prior, journey.trail, journey.parameters
    with progress_bar(f"{task.label}, exact correction", task.particles, "particle") as bar:
        exact = partial(Likelihood(task.risk, prior.form.breaks), report=bar.update)
        correction = Correction(task.risk, prior, expansion, exact)
        updates = _LAST_UPDATES * parameters.shape[1]
        parameters, _ = gaussian_move(parameters, correction.stand_in, prior, rng, updates=updates)
        cloud = correction.evaluate(parameters)
        weights = normalised(cloud.gain)
        if (ess := effective_size(weights)) < REWEIGHT_ONLY_ESS_SHARE * task.particles:
            parameters, steps = cross(correction, cloud, rng)
            trail.crossed(CORRECTION, steps)
            weights = np.full(task.particles, 1 / task.particles)
    return trail.posterior(parameters, weights, ess)
