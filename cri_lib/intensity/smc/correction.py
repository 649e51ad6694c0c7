"""Centring a quadratic approximation on the posterior, and correcting for its error.

A few warm-up particles find where the posterior lies. They move under the approximation, and are
then reweighted by the exact likelihood. If those weights are too uneven, the particles are tempered
to the exact posterior with Metropolis-Hastings moves.
"""

from collections.abc import Callable

import numpy as np

from cri_lib._support.arrays import Floats
from cri_lib._support.tempering import (
    Move,
    Particles,
    cross,
    effective_size,
    metropolis,
    normalised,
)
from cri_lib.intensity.curves import curves
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.smc.moves import Guide, gaussian_move, spread_of
from cri_lib.intensity.smc.newton import expand_at_mode, plain_particle
from cri_lib.intensity.smc.quadratic import Calendar, Expansion, Quadratic, expand

WARM_UP_UPDATES = 6  # per curve
_GUIDE_POINTS, _EXPANSION_POINTS = 8, 32
_GOOD_ACCEPTANCE = 0.3
REWEIGHT_ONLY_ESS_SHARE = 0.5
_STARTS = 3
_TRAPPED = 10  # log points under the median particle, plus one for each curve
_CLOSE = 2.0  # an interquartile range of the approximation's error that is small, in log points
_NEAR_MODE = 0.01  # Newton's tolerance, in log points per event term; the warm-up does the rest


class Correction:
    """The tempering path from a quadratic approximation to the exact likelihood.

    Proposals are guided by a second, local approximation. That is rebuilt around the particles at
    each power, and for as long as few moves are accepted, because proposals from a poor
    approximation would keep pulling the particles back toward it.
    """

    def __init__(
        self, risk: RiskSets, prior: Prior, expansion: Expansion, exact: Callable[[Floats], Floats]
    ) -> None:
        self.risk = risk
        self.prior = prior
        self.exact = exact
        self.guide = Guide()
        self.quadratic: Quadratic = expansion.total()
        self.expansion = expansion
        self.local = self.quadratic
        self.suited: float | None = None  # the power at which `local` is known to guide well

    def gaps(self, values: Floats) -> Floats:
        """Compute the exact minus the approximate log likelihood at each particle's curves."""
        return self.exact(values) - self.quadratic(values)

    def evaluate(self, parameters: Floats) -> Particles:
        values = curves(parameters, self.prior.form.times)
        approximate = self.quadratic(values)
        return Particles(
            parameters,
            self.exact(values) - approximate,
            approximate + self.prior.log_density(parameters),
        )

    def move(self, particles: Particles, power: float, rng: np.random.Generator) -> Move:
        if power != self.suited:
            points = _GUIDE_POINTS if len(particles.gain) < 100 else _EXPANSION_POINTS
            around = spread_of(particles.parameters, self.prior, points, rng)
            self.local = expand(self.risk, around, self.expansion.calendar).total()
        target = self.quadratic.scaled(1 - power).plus(self.local, power)
        particles, rate = metropolis(
            self,
            particles,
            power,
            self.guide.propose(particles.parameters, target, self.prior, rng),
            rng,
        )
        self.guide.adapt(rate)
        self.suited = power if rate >= _GOOD_ACCEPTANCE else None
        return Move(particles, rate, rate)


def recentred(
    risk: RiskSets,
    prior: Prior,
    calendar: Calendar,
    warm_up: Floats,
    updates: int,
    rng: np.random.Generator,
) -> tuple[Correction, Particles]:
    """Centre a Taylor expansion on the posterior, and spread the `warm_up` particles under it.

    The centre follows those particles until they keep half of their ESS when reweighted by
    the exact likelihood, or until moving it no longer helps.
    """
    exact = Likelihood(risk, calendar.breaks)
    size = warm_up.shape[1]

    def settled(parameters: Floats, expansion: Expansion, updates: int) -> Floats:
        quadratic = expansion.total()
        moved, _ = gaussian_move(parameters, quadratic, prior, rng, updates=updates * size)
        # The constraints can trap a particle far from the posterior. The approximation may be much
        # too low there, so reweighting would give that particle all the weight.
        heights = quadratic(curves(moved, prior.form.times)) + prior.log_density(moved)
        return np.resize(moved[heights > np.median(heights) - _TRAPPED - size], moved.shape)

    # A particle that fitted the earlier rows may be absurd for new ones, and Newton's method would
    # be slow from there. So start from the best of several.
    starts = np.concatenate([plain_particle(risk, prior)[None], warm_up[:_STARTS]])
    start = starts[np.argmax(exact(curves(starts, prior.form.times)))]
    expansion = expand_at_mode(risk, prior, calendar, start, 1 + _NEAR_MODE * risk.event.sum())
    warm_up = settled(warm_up, expansion, updates)
    typical = warm_up
    spread = np.inf
    while True:
        at_mean = expand(risk, curves(typical, prior.form.times), calendar, at_mean=True)
        # Where the data say little, the approximation can send the warm-up particles to where the
        # likelihood is nearly zero. Do not follow them there.
        expansion = at_mean if at_mean.value > expansion.value - size else expansion
        correction = Correction(risk, prior, expansion, exact)
        particles = correction.evaluate(warm_up := settled(warm_up, expansion, WARM_UP_UPDATES))
        # Moving the centre helps only while the approximation is merely in the wrong place.
        earlier = spread
        spread = _spread(particles.gain)
        if even_enough(particles.gain) or not _CLOSE < spread < earlier / 2:
            return correction, particles
        typical = warm_up[np.argsort(particles.base + particles.gain)[len(warm_up) // 2 :]]
        warm_up = np.resize(typical, warm_up.shape)


def _spread(errors: Floats) -> float:
    return float(np.ptp(np.quantile(errors, [0.25, 0.75])))


def even_enough(log_weights: Floats, share: float = REWEIGHT_ONLY_ESS_SHARE) -> bool:
    """Tell whether importance weights keep this `share` of the effective sample size."""
    return effective_size(normalised(log_weights)) >= share * len(log_weights)


def centre(
    risk: RiskSets,
    prior: Prior,
    calendar: Calendar,
    warm_up: Floats,
    *,
    updates: int,
    roughly: bool,
    rng: np.random.Generator,
) -> Expansion:
    """Find an expansion that suits the posterior of these rows, using a few `warm_up` particles.

    It is a Taylor expansion about one point if those particles keep half of their ESS under
    the exact likelihood. If not, they are tempered to the exact posterior, and the derivatives are
    averaged over them. The gradient of the log posterior averages to zero there, so the approximate
    posterior then has the right mean even where it lacks the right shape.

    With `roughly`, the Taylor expansion also serves if its error is small for most particles.
    """
    correction, particles = recentred(risk, prior, calendar, warm_up, updates, rng)
    if even_enough(particles.gain) or (roughly and _spread(particles.gain) < _CLOSE):
        return correction.expansion
    warm_up, _ = cross(correction, particles, rng)
    return expand(risk, spread_of(warm_up, prior, _EXPANSION_POINTS, rng), calendar)
