"""The default sampler: SMC on a quadratic approximation, corrected to the pseudo-likelihood.

Like the report's sampler, it adds the data one period at a time. It has three stages.

1. A small set of particles goes through the periods, since a recursive estimate needs only their
   mean. The estimate drifts, so the periods are taken in stretches. Before each stretch, the
   approximation is rebuilt for all rows up to its end, centred on their posterior. A few warm-up
   particles find that centre with the exact likelihood. While the rows are few, each period's
   estimate is also reweighted by the exact likelihood.
2. Each particle starts a Markov chain, and the states along the chains make up the full number, as
   in waste-free SMC (Dau and Chopin 2022). With breaks, the particles may have stayed at a mode
   that later rows made inferior, so the chains start from the highest mode instead.
3. Importance sampling corrects for the error of the approximation.

On large samples, the importance weights are estimated from a stratified sample of the rows, if that
estimate passes a check (see `subsample.py`). Otherwise they come from the exact likelihood of all
rows. If the weights keep half of the effective sample size (ESS), the sampler is done. If they are
somewhat less even, further draws make up for it. Failing that, the particles are tempered to the
exact pseudo-posterior with Metropolis-Hastings moves.

So a poor approximation costs time rather than accuracy. The particles represent the exact
pseudo-posterior, apart from the small, checked error of any estimated weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from cri_lib._support.arrays import Floats
from cri_lib._support.progress import progress_bar
from cri_lib._support.tempering import (
    Move,
    Particles,
    Step,
    cross,
    effective_size,
    normalised,
    resample,
)
from cri_lib.intensity.curves import curves
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.posterior import CORRECTION, NEW_DATA, RECENTRING, RESTART, Posterior, Trail
from cri_lib.intensity.prior import Prior, Task
from cri_lib.intensity.smc.correction import (
    REWEIGHT_ONLY_ESS_SHARE,
    WARM_UP_UPDATES,
    Correction,
    centre,
    even_enough,
    recentred,
)
from cri_lib.intensity.smc.moves import gaussian_move
from cri_lib.intensity.smc.quadratic import Calendar, Expansion, Quadratic, calendar_of, expand
from cri_lib.intensity.smc.subsample import gap_estimator

_CARRY_ESS_SHARE = 0.45  # above this, a period only reweights the particles
_EXACT_ESS_SHARE = 0.1
_FIRST_UPDATES, _CHAIN_UPDATES, _FRESH_UPDATES = 30, 3, 12  # per curve


def _usual_updates(curves: int) -> int:
    """Choose the number of single-curve updates in one move.

    That is two per curve in a small model, where updates are cheap, falling to a quarter of the
    number of curves in a large one.
    """
    return max(curves // 4, min(2 * curves, 1200 // curves**2))


@dataclass(frozen=True)
class QuadraticBridge:
    """The tempering path that adds data under the quadratic approximation (Eq. 18).

    It leads from `start` times the `earlier` approximate likelihood, to `prior` times both the
    `earlier` and the `added` one.
    """

    start: Prior
    prior: Prior
    earlier: Quadratic
    added: Quadratic
    updates: int  # in each move

    def evaluate(self, parameters: Floats) -> Particles:
        gain = self.added(curves(parameters, self.prior.form.times))
        if self.start is not self.prior:
            gain += self.prior.log_density(parameters) - self.start.log_density(parameters)
        return Particles(parameters, gain, np.zeros(len(parameters)))

    def move(self, particles: Particles, power: float, rng: np.random.Generator) -> Move:
        target = self.earlier.plus(self.added, power)
        prior = self.start.toward(self.prior, power)
        moved, rate = gaussian_move(particles.parameters, target, prior, rng, updates=self.updates)
        # Slice steps are never rejected, so every update counts as accepted. At power 1 the gain is
        # no longer needed, and is not recomputed.
        return Move(
            self.evaluate(moved) if power < 1 else Particles(moved, particles.gain, particles.base),
            self.updates,
            rate,
        )


class SequentialParticles:
    """The particles on their way through the periods.

    With equal weights, they represent the density `start` times the approximate likelihood `taken`.
    """

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self.prior = task.prior
        self.rng = rng
        self.trail = Trail(task.prior.form, task.periods)
        self.start = task.start()
        self.parameters = self.start.draw(task.particles, rng)
        self.taken: Quadratic | None = None

    def go_to(self, target: Quadratic, purpose: str, *, may_reweight: bool = False) -> Floats:
        """Bring the particles to the prior times `target`, and return their weights.

        They are tempered there, unless `may_reweight` is set and reweighting keeps enough ESS.
        """
        taken = self.taken or target.scaled(0)
        size = len(self.prior.form.sign)
        # A fitted normal has thin tails, so after a restart a few particles carry the weight. They
        # need more updates to spread out.
        updates = 3 * size if self.start is not self.prior else _usual_updates(size)
        bridge = QuadraticBridge(self.start, self.prior, taken, target.plus(taken, -1), updates)
        particles = bridge.evaluate(self.parameters)
        purpose = purpose if self.start is self.prior else RESTART
        weights = normalised(particles.gain)
        if may_reweight and (ess := effective_size(weights)) >= _CARRY_ESS_SHARE * len(weights):
            self.trail.crossed(purpose, [Step(1.0, ess, 0, np.nan)], len(weights))
            return weights
        self.parameters, steps = cross(bridge, particles, self.rng)
        self.trail.crossed(purpose, steps, len(weights))
        self.start = self.prior
        self.taken = target
        return np.full(len(weights), 1 / len(weights))

    def exactly_weighted(self, rows: RiskSets, calendar: Calendar) -> tuple[Floats, Floats] | None:
        """Return particles and weights for the exact posterior of `rows`, or None if ESS is low.

        The approximation was made for the end of the stretch. If it is poor for these rows, copies
        of the particles are also moved under one that is centred on them, and the better set is
        kept.
        """
        exact = Likelihood(rows, calendar.breaks)
        times = self.prior.form.times

        def weighted(parameters: Floats, quadratic: Quadratic) -> tuple[float, Floats, Floats]:
            values = curves(parameters, times)
            weights = normalised(exact(values) - quadratic(values))
            return effective_size(weights) / len(weights), parameters, weights

        best = weighted(self.parameters, cast(Quadratic, self.taken))
        if best[0] < _CARRY_ESS_SHARE:
            nearer = expand(rows, curves(self.parameters, times), calendar, at_mean=True).total()
            updates = WARM_UP_UPDATES * self.parameters.shape[1]
            moved, _ = gaussian_move(self.parameters, nearer, self.prior, self.rng, updates=updates)
            best = max(best, weighted(moved, nearer), key=lambda found: found[0])
        return best[1:] if best[0] >= _EXACT_ESS_SHARE else None


_FEW_SURVIVORS, _POOLING_ESS_SHARE = 0.05, 0.25  # shares of the ESS left by the correction
_MOST_DRAWS = 5  # of the full set of particles from the approximation
SEQUENTIAL_PARTICLES, _USUAL_PARTICLES = 64, 1000
_CHEAP_TERMS = 1e5  # an exact likelihood of this many terms costs about as much as a move
_COSTLY_TERMS = 2e6  # beyond this, the recursive estimates are not worth tempering for
_GROWTH = 4  # the factor by which each stretch multiplies the number of periods
_WARM_UP_PARTICLES = 48


def sequential_particles(particles: int) -> int:
    """Choose how many particles go through the periods, given the number wanted at the end.

    A chain keeps some of its start's Monte Carlo error, so a large final set needs more.
    """
    return SEQUENTIAL_PARTICLES + max(0, particles - _USUAL_PARTICLES) // 4


def _stretches(count: int, known: int) -> Iterator[range]:
    """Split `count` periods into ranges, each of which multiplies the history by about `_GROWTH`.

    `known` is the number of periods that an earlier fit has already covered.
    """
    stops = [count]
    while (earlier := int((known + stops[-1]) / _GROWTH) - known) > 0:
        stops.append(earlier)
    return map(range, [0, *stops[:0:-1]], stops[::-1])


def _through_periods(task: Task, rng: np.random.Generator) -> tuple[SequentialParticles, Expansion]:
    """Take the particles through all the periods. Return them, and the last expansion."""
    risk = task.risk
    prior = task.prior
    calendar = calendar_of(task.risk.month, task.prior.form.breaks)
    sequence = SequentialParticles(task, rng)
    fresh = task.earlier is None
    known = 0 if fresh else len(np.unique(risk.through(task.periods[0]).period))
    terms = np.cumsum(risk.survived)[np.searchsorted(risk.period, task.periods, side="right") - 1]
    with progress_bar(task.label, len(task.periods), "period") as bar:
        for stretch in _stretches(len(task.periods), known):
            particles = (
                task.earlier
                if task.earlier is not None and not stretch.start
                else sequence.parameters
            )
            last = stretch.stop == len(task.periods)
            on_mode = task.on_mode if last else None
            expansion = centre(
                risk.through(task.periods[stretch[-1]]),
                prior,
                calendar,
                rng.choice(
                    particles if on_mode is None else on_mode, _WARM_UP_PARTICLES, replace=False
                ),
                updates=(
                    _FIRST_UPDATES
                    if fresh and not stretch.start and on_mode is None
                    else WARM_UP_UPDATES
                ),
                roughly=not last and terms[stretch[-1]] > _COSTLY_TERMS,
                rng=rng,
            )
            period_of_month = expansion.months // round(12 * risk.period_length)
            stops = [0, *np.searchsorted(period_of_month, task.periods, side="right")]
            target = expansion.total(0, stops[stretch.start])
            if stretch.start:
                sequence.go_to(target, RECENTRING)
            for n in stretch:
                target = target.plus(expansion.total(stops[n], stops[n + 1]))
                weights = sequence.go_to(
                    target, NEW_DATA, may_reweight=0 < n < len(task.periods) - 1
                )
                exact = terms[n] < _CHEAP_TERMS and sequence.exactly_weighted(
                    risk.through(task.periods[n]), calendar
                )
                sequence.trail.reached(*exact or (sequence.parameters, weights))
                bar.update()
    return sequence, expansion


def _corrected(
    correction: Correction, particles: Particles, trail: Trail, rng: np.random.Generator
) -> Posterior:
    """Reweight the particles to the exact posterior, or temper them to it if the ESS is too low."""
    count = len(particles.gain)
    weights = normalised(particles.gain)
    if even_enough(particles.gain):
        return trail.posterior(particles.parameters, weights, effective_size(weights))
    parameters, steps = cross(correction, particles, rng)
    trail.crossed(CORRECTION, steps, count)
    return trail.posterior(parameters, np.full(count, 1 / count), effective_size(weights))


def _along_chains(
    starts: Floats, count: int, quadratic: Quadratic, prior: Prior, rng: np.random.Generator
) -> Floats:
    """Run a Markov chain from each start, and return `count` evenly spaced states of the chains."""
    links = -(-count // len(starts))
    updates = max(_CHAIN_UPDATES, _FRESH_UPDATES // links) * starts.shape[1]
    states = [starts]
    for _ in range(links):
        states.append(gaussian_move(states[-1], quadratic, prior, rng, updates=updates)[0])
    return np.concatenate(states)[-count:]


def _pooled(
    draws: Floats,
    gaps: Floats,
    more: Callable[[Floats], tuple[Floats, Floats]],
    rng: np.random.Generator,
) -> Floats | None:
    """Make up for uneven importance weights, whose logs are `gaps`, by drawing `more` particles.

    Returns equally weighted particles. Returns None if the weights are very uneven even without the
    heaviest 1%, or if `_MOST_DRAWS` are not enough.

    Tempering would do badly with a few heavy particles. It would copy them, and they lie where
    moves guided by an approximation are seldom accepted.
    """
    count = len(gaps)
    if not even_enough(np.sort(gaps)[: count - count // 100], _POOLING_ESS_SHARE):
        return None
    for sets in range(2, _MOST_DRAWS + 1):
        draws, gaps = map(np.concatenate, zip((draws, gaps), more(draws), strict=True))
        chosen = resample(normalised(gaps), rng)[rng.integers(sets) :: sets]
        if effective_size(np.bincount(chosen)) >= REWEIGHT_ONLY_ESS_SHARE * count:
            return draws[chosen]
    return None


def sample_with_quadratic(task: Task, rng: np.random.Generator) -> Posterior:
    """Sample the pseudo-posterior (Eq. 17) of all periods, recording the recursive estimates."""
    count = task.particles
    prior = task.prior
    chains = min(count, sequential_particles(count))
    sequence, expansion = _through_periods(replace(task, particles=chains), rng)
    trail = sequence.trail
    likelihood = Likelihood(task.risk, prior.form.breaks)
    starts = sequence.parameters if task.on_mode is None else task.on_mode
    with progress_bar(f"{task.label}, final weights", count, "particle") as bar:
        correction = Correction(task.risk, prior, expansion, partial(likelihood, report=bar.update))
        parameters = _along_chains(starts, count, correction.quadratic, prior, rng)
        values = curves(parameters, prior.form.times)
        gaps_at = gap_estimator(task.risk, expansion, likelihood, values) or correction.gaps

        def more(earlier: Floats) -> tuple[Floats, Floats]:
            drawn = _along_chains(earlier[-chains:], count, correction.quadratic, prior, rng)
            return drawn, gaps_at(curves(drawn, prior.form.times))

        gaps = gaps_at(values)
        ess = effective_size(normalised(gaps))
        if even_enough(gaps):
            return trail.posterior(parameters, normalised(gaps), ess)
        if not even_enough(gaps, _FEW_SURVIVORS):
            # Very few particles carry the weight, so move them until they are independent of the
            # others in their chain.
            updates = 4 * _FRESH_UPDATES * len(prior.form.sign)
            parameters, _ = gaussian_move(
                parameters, correction.quadratic, prior, rng, updates=updates
            )
        elif (pool := _pooled(parameters, gaps, more, rng)) is not None:
            return trail.posterior(pool, np.full(count, 1 / count), ess)
        return _corrected(correction, correction.evaluate(parameters), trail, rng)


def sample_quickly(task: Task, rng: np.random.Generator) -> Posterior:
    """Sample the pseudo-posterior (Eq. 17) from all rows at once, with no recursive estimates.

    This is meant for about as few particles as a warm-up uses, which gain nothing from going
    through the periods. The correction always uses the exact likelihood.
    """
    prior = task.prior
    fresh = task.on_mode is None
    warm_up = (
        prior.draw(task.particles, rng)
        if task.on_mode is None
        else rng.choice(task.on_mode, task.particles)
    )
    calendar = calendar_of(task.risk.month, prior.form.breaks)
    updates = _FIRST_UPDATES if fresh else WARM_UP_UPDATES
    correction, particles = recentred(task.risk, prior, calendar, warm_up, updates, rng)
    return _corrected(correction, particles, Trail(prior.form, task.periods), rng)
