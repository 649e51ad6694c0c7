"""Finding the highest mode of the posterior in a model with structural breaks.

A sudden change and a slow drift can explain the same data, so this posterior may have several
modes. Tempered particles are resampled toward whichever mode leads early, which need not be the
highest. Here search particles start from a wide range of transition speeds, and each climbs without
resampling, so that they can reach different modes.
"""

from typing import NamedTuple

import numpy as np

from cri_lib._support.arrays import Flags, Floats
from cri_lib.intensity.breaks import shifts, with_shifts
from cri_lib.intensity.curves import LOG_DECAY, START, curves
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.smc.moves import gaussian_move
from cri_lib.intensity.smc.newton import expand_at_mode, plain_particle
from cri_lib.intensity.smc.quadratic import Expansion, calendar_of, expand

# The notes of stored models begin with this text, so it must not change.
RIVAL_MODES = "Two peaks of like height"
_LIKE_HEIGHT = 5  # log points
_SEARCH_PARTICLES, _CLIMBERS, _MOST_MODES = 64, 16, 3
_POWERS, _LAST_POWERS = (0.3, 1, 5), (3, 30)  # of the likelihood, as the searchers climb
_UPDATES = 15  # per curve at each power
_EXPANSIONS = 4  # at most, until the approximation predicts the gain in likelihood
_SLOWEST = -4  # log of the factor on a rate of transition from the prior
_HOPELESS = 100  # log points under the best


class Mode(NamedTuple):
    """One mode of the posterior.

    Attributes:
        particles: Particles near the mode, in descending order of posterior density.
        height: The log posterior density of the first of them.
        expansion: An expansion of the likelihood that is accurate near them.
    """

    particles: Floats
    height: float
    expansion: Expansion


def _searchers(risk: RiskSets, prior: Prior, rng: np.random.Generator) -> Floats:
    drawn = prior.draw(_SEARCH_PARTICLES, rng)
    rates = np.unique(prior.form.breaks.rates)
    searchers = np.repeat(plain_particle(risk, prior)[None], _SEARCH_PARTICLES, axis=0)
    searchers[..., LOG_DECAY] = drawn[..., LOG_DECAY]
    slowing = np.exp(rng.uniform(_SLOWEST, 0, (_SEARCH_PARTICLES, len(rates), 1)))
    searchers[:, rates, START:LOG_DECAY] = slowing * drawn[:, rates, START:LOG_DECAY]
    return searchers


def _near(particles: Floats, top: Floats, expansion: Expansion, prior: Prior) -> Flags:
    """Tell whether each particle's curves are as close to `top`'s as two draws from one mode."""
    breaks = prior.form.breaks
    step = -(-len(prior.form.times) // 10)
    values = curves(np.concatenate([top[None], particles]), prior.form.times[::step])
    dated = with_shifts(values, shifts(values, breaks, expansion.months), breaks)
    gaps = np.moveaxis(dated[1:] - dated[0], 0, 2)
    curvature = np.moveaxis(expansion.curvature[..., ::step], 3, 1)
    distance = step * np.sum(gaps @ curvature * gaps, axis=(0, 1, 3)) / 2
    return np.asarray(distance < 1.5 * prior.form.free.sum())


def find_modes(risk: RiskSets, prior: Prior, rng: np.random.Generator) -> list[Mode]:
    """Find the distinct modes that the search particles reach, highest first."""
    times = prior.form.times
    size = len(prior.form.sign)
    calendar = calendar_of(risk.month, prior.form.breaks)
    exact = Likelihood(risk, prior.form.breaks)

    def climbed(
        particles: Floats, expansion: Expansion, powers: tuple[float, ...]
    ) -> tuple[Floats, Floats]:
        quadratic = expansion.total()
        for power in powers:
            particles, _ = gaussian_move(
                particles, quadratic.scaled(power), prior, rng, updates=_UPDATES * size
            )
        heights = exact(curves(particles, times)) + prior.log_density(particles)
        order = np.argsort(-heights)
        return particles[order], heights[order]

    first = expand_at_mode(risk, prior, calendar, plain_particle(risk, prior), size)
    searchers, heights = climbed(_searchers(risk, prior, rng), first, _POWERS)
    # A searcher that overshoots a sharp rise looks hopeless under the exact likelihood but not
    # under the approximation, so either can keep it in.
    hoped = first.total()(curves(searchers, times)) + prior.log_density(searchers)
    searchers = searchers[(heights > heights[0] - _HOPELESS) | (hoped > hoped.max() - _HOPELESS)]
    modes: list[Mode] = []
    while len(searchers) and len(modes) < _MOST_MODES:
        # The first approximation favours no mode and fits none exactly. Each mode gets its own for
        # the end of the climb.
        own = _near(searchers, searchers[0], first, prior)
        top = np.resize(searchers[own], (_CLIMBERS, size, 4))
        for _ in range(_EXPANSIONS):
            start = curves(top[:1], times)
            expansion = expand(risk, start, calendar)
            top, heights = climbed(top, expansion, _LAST_POWERS)
            ends = np.concatenate([start, curves(top[:1], times)])
            if np.ptp(exact(ends) - expansion.total()(ends)) < _LIKE_HEIGHT:
                break
        modes.append(Mode(top[_near(top, top[0], first, prior)], heights[0], expansion))
        searchers = searchers[~own]
    best, *others = sorted(modes, key=lambda mode: -mode.height)
    return [
        best,
        *(
            mode
            for mode in others
            if not _near(mode.particles[:1], best.particles[0], first, prior)[0]
        ),
    ]


def particles_on(mode: Mode, prior: Prior, particles: int, rng: np.random.Generator) -> Floats:
    """Spread particles around a mode, according to its quadratic approximation."""
    copies = np.resize(mode.particles, (particles, *mode.particles.shape[1:]))
    return gaussian_move(
        copies, mode.expansion.total(), prior, rng, updates=_UPDATES * copies.shape[1]
    )[0]


def rival_modes(modes: list[Mode], overlap: float, events_are: str) -> list[str]:
    """Return a caveat if the data hardly prefer the highest mode to the next.

    `overlap` is the number of times that the pseudo-likelihood counts each event.
    """
    if len(modes) < 2 or (gap := modes[0].height - modes[1].height) > max(
        _LIKE_HEIGHT, overlap / 2
    ):
        return []
    return [
        f"{RIVAL_MODES} fit the {events_are}: another course of the breaks is only {gap:.0f} log"
        " points lower. The higher was taken, but an event more or less could favour the other,"
        " which gives other PDs. Compare with a fit without the break."
    ]
