"""Holding a stand-in to the exact likelihood: choosing where to expand it, and correcting what is left."""

from collections.abc import Callable

import numpy as np

from cri_lib.arrays import Floats
from cri_lib.intensity.expansion import Expansion, expand
from cri_lib.intensity.gaussian_moves import gaussian_move
from cri_lib.intensity.guided_proposal import Guide, spread_of
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.nelson_siegel import curves
from cri_lib.intensity.newton import expand_at_mode, plain_particle
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.stand_in import Calendar, Quadratic
from cri_lib.tempering import Cloud, Move, cross, effective_size, metropolis, normalised

_GUIDE_POINTS, _EXPANSION_POINTS = 8, 32
_STARTS = 3
_CLOSE = 2.0  # log points between the quartiles of the stand-in's error
_NEAR_MODE = 0.002  # log points for each event term; the pilot's mean then takes the last step


class Correction:
    """The bridge from a stand-in to the exact likelihood.

    Each move expands the likelihood afresh about the cloud: proposals from a poor stand-in would keep
    pulling particles back to it.
    """

    def __init__(self, risk: RiskSets, prior: Prior, expansion: Expansion, exact: Callable[[Floats], Floats]) -> None:
        self.risk, self.prior, self.exact, self.guide = risk, prior, exact, Guide()
        self.stand_in: Quadratic = expansion.total()
        self.calendar = expansion.calendar

    def evaluate(self, parameters: Floats) -> Cloud:
        values = curves(parameters, self.prior.form.times)
        approximate = self.stand_in(values)
        return Cloud(parameters, self.exact(values) - approximate, approximate + self.prior.log_density(parameters))

    def move(self, cloud: Cloud, power: float, rng: np.random.Generator) -> Move:
        points = _GUIDE_POINTS if len(cloud.gain) < 100 else _EXPANSION_POINTS
        local = expand(self.risk, spread_of(cloud.parameters, self.prior, points, rng), self.calendar).total()
        target = self.stand_in.scaled(1 - power).plus(local, power)
        cloud, rate = metropolis(self, cloud, power, self.guide.propose(cloud.parameters, target, self.prior, rng), rng)
        self.guide.adapt(rate)
        return Move(cloud, rate, rate)


def centre(
    risk: RiskSets,
    prior: Prior,
    calendar: Calendar,
    pilot: Floats,
    *,
    updates: int,
    ess_share: float,
    rng: np.random.Generator,
) -> Expansion:
    """An expansion that suits the posterior of these rows, found with a small `pilot` cloud.

    It is about one point if the pilot keeps `ess_share` of its ESS under the exact likelihood. If not, the
    pilot is tempered to the exact posterior and the derivatives are averaged over it. Their average
    vanishes there, so the stand-in's posterior then has the right mean even where it lacks the right shape.
    """
    exact, size = Likelihood(risk, calendar.breaks), pilot.shape[1]

    def settled(parameters: Floats, expansion: Expansion) -> Floats:
        return gaussian_move(parameters, expansion.total(), prior, rng, updates=updates * size)[0]

    # A particle that fitted the earlier rows may be absurd for new ones, and Newton's method returns slowly from there.
    starts = np.concatenate([plain_particle(risk, prior)[None], pilot[:_STARTS]])
    start = starts[np.argmax(exact(curves(starts, prior.form.times)))]
    expansion = expand_at_mode(risk, prior, calendar, start, 1 + _NEAR_MODE * risk.event.sum())
    pilot = settled(pilot, expansion)
    typical, spread = pilot, np.inf
    while True:
        at_mean = expand(risk, curves(typical, prior.form.times), calendar, at_mean=True)
        # Where the data say little, the stand-in can send the pilot where the likelihood is nil.
        expansion = at_mean if at_mean.value > expansion.value - size else expansion
        correction = Correction(risk, prior, expansion, exact)
        cloud = correction.evaluate(pilot := settled(pilot, expansion))
        if effective_size(normalised(cloud.gain)) >= ess_share * len(pilot):
            return expansion
        # Moving the centre helps while the stand-in is merely in the wrong place.
        earlier, spread = spread, float(np.ptp(np.quantile(cloud.gain, [0.25, 0.75])))
        if not _CLOSE < spread < earlier / 2:
            break
        typical = pilot[np.argsort(cloud.base + cloud.gain)[len(pilot) // 2 :]]
        pilot = np.resize(typical, pilot.shape)
    pilot, _ = cross(correction, cloud, rng)
    return expand(risk, spread_of(pilot, prior, _EXPANSION_POINTS, rng), calendar)
