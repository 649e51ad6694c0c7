"""Markov moves that leave the prior times a quadratic approximation invariant.

Given the decay times d and the breaks' rates of transition, that density is a truncated Gaussian in
the curves' weights (their linear parameters). The particles lie along curved ridges on which d and
the weights trade off, and a random walk explores those slowly. So here a proposal for d, or for a
rate, carries the weights with it: they keep their standardised distance from their conditional
mean, and the move is accepted as if they had been integrated out. Elliptical slice steps (Murray,
Adams and MacKay 2010) refresh the weights within the constraints. A curve is "signed" if a
constraint fixes its sign.

Each update is reversible, and updates are picked independently, so a run of them is reversible too.
`Guide` uses such a run as a Metropolis-Hastings proposal for the exact likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from cri_lib._support.arrays import Floats, Ints
from cri_lib._support.parallel import in_threads
from cri_lib._support.vector_math import PASTED, THREADED, UNCOUNTED, kernel
from cri_lib.intensity.curves import LOG_DECAY, START, TAIL, curves, fill_loadings
from cri_lib.intensity.form import LOG_DECAY_BOUNDS, Form, curve_allowed, jumps_keep_sign
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.smc import conditional_gaussian as gaussian
from cri_lib.intensity.smc.conditional_gaussian import Layout, State, copy, copy_rows
from cri_lib.intensity.smc.quadratic import (
    GivenRates,
    Quadratic,
    new_given_rates,
    set_all_rates,
    set_rate,
)

_RATE_STEPS = 3  # in each update of a rate
_TIED_STEPS = 6  # in each update of a signed curve or its jump, which constrain each other


class _Workspace(NamedTuple):
    """One thread's arrays. Between steps, `trial` has the loadings and system of `state`."""

    state: State
    trial: State
    given: GivenRates
    before_step: GivenRates
    rates: Floats  # by curve and horizon; only the rates' rows are used
    scratch: Floats
    rate_scratch: Floats
    moving: Ints


def _workspace(quadratic: Quadratic, layout: Layout, curves: int) -> _Workspace:
    size = len(layout.curve)
    horizons = len(layout.form.times)
    return _Workspace(
        gaussian.new_state(size, horizons),
        gaussian.new_state(size, horizons),
        new_given_rates(quadratic),
        new_given_rates(quadratic),
        np.zeros((curves, horizons)),
        np.empty((4, max(size, 4))),
        np.empty((2, horizons)),
        np.empty(size, np.int64),
    )


@kernel
def _all_allowed(weights: Floats, loadings: Floats, form: Form) -> bool:
    for j in range(form.breaks.columns + len(form.breaks.column)):
        a = 2 * j
        b = 2 * j + 1
        if not curve_allowed(
            weights[a], weights[b], loadings[a], loadings[b], form.early, form.sign[j]
        ):
            return False
    for b in range(len(form.breaks.column)):
        j = form.breaks.column[b]
        if form.sign[j] and not jumps_keep_sign(j, weights, loadings, form.breaks):
            return False
    return True


@kernel
def _slice_step(state: State, form: Form, moving: Ints, reach: float, scratch: Floats) -> None:
    """Take one elliptical slice step in the `moving` weights.

    The proposal lies on a random ellipse about the conditional mean. The arc shrinks until the
    point meets the constraints.
    """
    noise = scratch[0]
    across = scratch[1]
    inward = scratch[2]
    proposed = scratch[3, : len(state.weights)]
    for r in range(len(moving)):
        noise[r] = across[r] = np.random.standard_normal()
        inward[r] = state.score[r]
    gaussian.unstandardise(state.root, across, len(moving))
    gaussian.unstandardise(state.root, inward, len(moving))
    copy(state.weights, proposed)
    low = -2 * np.pi * reach * np.random.random()
    high = low + 2 * np.pi * reach
    for _ in range(40):
        angle = low + (high - low) * np.random.random()
        cosine = np.cos(angle)
        sine = np.sin(angle)
        for r in range(len(moving)):
            proposed[moving[r]] = (
                state.weights[moving[r]] + inward[r] * (1 - cosine) + across[r] * sine
            )
        if _all_allowed(proposed, state.loadings, form):
            copy(proposed, state.weights)
            for r in range(len(moving)):
                state.score[r] = state.score[r] * cosine - noise[r] * sine
            return
        low, high = (angle, high) if angle < 0 else (low, angle)


@kernel
def _choose_moving(j: int, layout: Layout, work: _Workspace, unsigned: int) -> tuple[int, int]:
    """Choose the weights to move: the other curves' `unsigned` ones, and then curve j's.

    Returns the number that come before curve j's, and the total.

    A signed weight may sit on its bound, where it would block every large step. So the signed
    weights of other curves stay fixed, and each of curve j's is included half of the time.
    """
    form = layout.form
    moving = work.moving
    others = unsigned
    for place in range(unsigned - 1, -1, -1):
        if layout.curve[moving[place]] == j:
            gaussian.strike_out(work.state.root, moving, place, others, work.scratch)
            others -= 1
    count = others
    for a in range(len(layout.curve)):
        if (
            layout.curve[a] == j
            and form.free[j, layout.slot[a]]
            and (not form.sign[j] or np.random.random() < 0.5)
        ):
            moving[count] = a
            count += 1
    gaussian.factorise(work.state, moving[:count], others)
    return others, count


@kernel
def _carry_weights(
    state: State, trial: State, layout: Layout, j: int, moving: Ints, others: int, odds: float
) -> bool:
    """Carry the weights over to `trial`, where curve j has changed, and accept or reject it.

    `odds` is the part of the log acceptance ratio that does not involve the weights.
    """
    copy(state.weights, trial.weights)
    copy_rows(state.root, trial.root, 0, others, others)
    gaussian.factorise(trial, moving, others)
    odds += gaussian.log_height(trial, layout, j, len(moving))
    odds -= gaussian.log_height(state, layout, j, len(moving))
    for r in range(others, len(moving)):
        odds += np.log(state.root[r, r] / trial.root[r, r])  # the Jacobian of carrying the weights
    if np.log(np.random.random()) < odds:
        for r in range(len(moving)):
            trial.score[r] -= state.score[r]
        gaussian.unstandardise(trial.root, trial.score, len(moving))
        for r in range(len(moving)):
            trial.weights[moving[r]] += trial.score[r]
        if _all_allowed(trial.weights, trial.loadings, layout.form):
            gaussian.copy_curve(trial, state, layout, j)
            copy(trial.weights, state.weights)
            copy_rows(trial.root, state.root, others, len(moving), len(moving))
            return True
    gaussian.copy_curve(state, trial, layout, j)
    return False


@kernel
def _any_size(largest: float) -> float:
    """Draw a normal step whose scale is random, from `largest` down to a sixtieth of it.

    The scale varies because the data may determine a parameter tightly or hardly at all.
    """
    return largest * 60 ** -(np.random.random() ** 2) * np.random.standard_normal()


@njit(**PASTED)
def _decay_step(
    own: Floats, work: _Workspace, layout: Layout, j: int, moving: Ints, others: int, reach: float
) -> bool:
    """Propose a new d for curve j, whose parameters are `own`. Return whether it is accepted."""
    old = own[LOG_DECAY]
    trial = work.trial
    new = old + _any_size(3 * reach)
    if not LOG_DECAY_BOUNDS[0] <= new <= LOG_DECAY_BOUNDS[1]:
        return False
    fill_loadings(new, layout.form.times, trial.loadings[2 * j], trial.loadings[2 * j + 1])
    gaussian.fill_curve(trial, work.given, layout, j, new, len(work.given.linear))
    odds = (new - old) * (
        layout.shift[j, LOG_DECAY] - 0.5 * layout.precision[j, LOG_DECAY, LOG_DECAY] * (new + old)
    )
    accepted = _carry_weights(work.state, trial, layout, j, moving, others, odds)
    own[LOG_DECAY] = new if accepted else old
    return accepted


@kernel
def _propose_rate(old: Floats, new: Floats, pool: Floats, i: int, reach: float) -> float:
    """Write proposed parameters for rate curve i into `new`, and return the log Jacobian.

    Half of the steps follow the difference between two particles of the `pool`, and so adapt to the
    shape of the posterior.
    """
    copy(old, new)
    kind = np.random.randint(8)
    if kind >= 4:
        one = pool[np.random.randint(len(pool)), i]
        other = pool[np.random.randint(len(pool)), i]
        size = _any_size(reach)
        for slot in range(4):
            new[slot] += size * (one[slot] - other[slot])
        return 0.0
    step = _any_size(3 * reach)
    if kind == 0:
        new[LOG_DECAY] += step
        return 0.0
    new[START] *= np.exp(step * (kind & 1))
    new[TAIL] *= np.exp(step * (kind >> 1))
    return step * ((kind & 1) + (kind >> 1))


@kernel
def _fill_rate(own: Floats, form: Form, loadings: Floats, values: Floats) -> bool:
    """Write a rate's curve, and return whether it meets the constraints."""
    fill_loadings(own[LOG_DECAY], form.times, loadings[0], loadings[1])
    for h in range(len(values)):
        values[h] = own[START] * loadings[0, h] + own[TAIL] * loadings[1, h]
    within_bounds = LOG_DECAY_BOUNDS[0] <= own[LOG_DECAY] <= LOG_DECAY_BOUNDS[1]
    return within_bounds and curve_allowed(
        own[START], own[TAIL], loadings[0], loadings[1], form.early, 1
    )


@kernel
def _copy_jump(source: GivenRates, into: GivenRates, b: int, jump: int) -> None:
    copy(source.linear[jump], into.linear[jump])
    copy_rows(
        source.progress[b], into.progress[b], 0, source.progress.shape[1], source.progress.shape[2]
    )
    for j in range(len(source.linear)):
        copy(source.curvature[jump, j], into.curvature[jump, j])
        copy(source.curvature[jump, j], into.curvature[j, jump])


@njit(**PASTED)
def _rate_step(
    particle: Floats,
    work: _Workspace,
    target: tuple[Quadratic, Layout, Floats],
    b: int,
    i: int,
    moving: Ints,
    others: int,
    reach: float,
) -> bool:
    """Propose new parameters for curve i, a rate of break b. Return whether they are accepted."""
    quadratic, layout, pool = target
    breaks = quadratic.breaks
    old = particle[i]
    new = work.scratch[0, :4]
    jump = breaks.columns + b
    odds = _propose_rate(old, new, pool, i, reach)
    if _fill_rate(new, layout.form, work.rate_scratch, work.rates[i]):
        for slot in range(4):
            odds += layout.shift[i, slot] * (new[slot] - old[slot])
            for other in range(4):
                odds -= (
                    0.5
                    * layout.precision[i, slot, other]
                    * (new[slot] * new[other] - old[slot] * old[other])
                )
        _copy_jump(work.given, work.before_step, b, jump)
        set_rate(work.given, quadratic, b, i, work.rates[i])
        gaussian.fill_curve(
            work.trial, work.given, layout, jump, particle[jump, LOG_DECAY], len(work.given.linear)
        )
        gaussian.fill_level_row(work.trial, work.given, layout, jump)
        if _carry_weights(work.state, work.trial, layout, jump, moving, others, odds):
            copy(new, old)
            return True
        _copy_jump(work.before_step, work.given, b, jump)
    return False


@njit(**PASTED)
def _load(particle: Floats, work: _Workspace, quadratic: Quadratic, layout: Layout) -> int:
    """Load a particle into the workspace, set its unsigned weights to move, and count them."""
    state = work.state
    size = len(layout.curve)
    linear = len(work.given.linear)
    for i in range(linear, len(particle)):
        _fill_rate(particle[i], layout.form, work.rate_scratch, work.rates[i])
    set_all_rates(work.given, quadratic, work.rates)
    for a in range(size):
        state.weights[a] = particle[layout.curve[a], layout.slot[a]]
    for j in range(linear):
        fill_loadings(
            particle[j, LOG_DECAY],
            layout.form.times,
            state.loadings[2 * j],
            state.loadings[2 * j + 1],
        )
        gaussian.fill_curve(state, work.given, layout, j, particle[j, LOG_DECAY], j + 1)
    copy_rows(state.loadings, work.trial.loadings, 0, size, state.loadings.shape[1])
    copy_rows(state.system, work.trial.system, 0, size, size + 1)
    unsigned = 0
    for a in range(size):
        if (
            not layout.form.sign[layout.curve[a]]
            and layout.form.free[layout.curve[a], layout.slot[a]]
        ):
            work.moving[unsigned] = a
            unsigned += 1
    gaussian.factorise(state, work.moving[:unsigned], 0)
    return unsigned


@kernel
def _is_tied(i: int, form: Form) -> bool:
    """Tell whether curve i is a signed curve with a break, or the jump of such a curve."""
    tied = False
    for b in range(len(form.breaks.column)):
        j = form.breaks.column[b]
        tied |= form.sign[j] < 0 and (i == j or i == form.breaks.columns + b)
    return tied


@kernel
def _update(
    particle: Floats,
    work: _Workspace,
    target: tuple[Quadratic, Layout, Floats],
    unsigned: int,
    reach: float,
) -> float:
    """Update a random curve, and return the share of its Metropolis steps that were accepted."""
    layout = target[1]
    i = np.random.randint(len(particle))
    b = 0
    breaks = layout.form.breaks
    is_rate = i >= len(work.given.linear)
    while is_rate and breaks.rates[b, 1] < i:
        b += 1
    others, count = _choose_moving(breaks.columns + b if is_rate else i, layout, work, unsigned)
    moving = work.moving[:count]
    accepted = 0.0
    steps = _TIED_STEPS if _is_tied(i, layout.form) else 1
    # Slice steps come before and after each Metropolis step. Unconstrained weights skip the first
    # or the last, with equal chances so that the update stays reversible.
    skipped = -1 if layout.form.sign[i] < 0 else 2 * steps * np.random.randint(2)
    for turn in range(2 * steps + 1):
        if turn % 2 == 0:
            if turn != skipped:
                _slice_step(work.state, layout.form, moving, reach, work.scratch)
        elif is_rate:
            for _ in range(_RATE_STEPS):
                accepted += (
                    _rate_step(particle, work, target, b, i, moving, others, reach) / _RATE_STEPS
                )
        else:
            accepted += _decay_step(particle[i], work, layout, i, moving, others, reach)
    return accepted / steps


@njit(**THREADED | UNCOUNTED)
def _move_particles(
    particles: Ints,
    work: _Workspace,
    moved: Floats,
    target: tuple[Quadratic, Layout, Floats],
    seeds: Ints,
    updates: int,
    reach: float,
    accepted: Floats,
) -> None:
    quadratic, layout, _ = target
    for k in particles:
        # numba has a generator per thread. A seed per particle makes the results independent of the
        # threads.
        np.random.seed(seeds[k])
        unsigned = _load(moved[k], work, quadratic, layout)
        for _ in range(updates):
            accepted[k] += _update(moved[k], work, target, unsigned, reach)
        for a in range(len(layout.curve)):
            moved[k, layout.curve[a], layout.slot[a]] = work.state.weights[a]


def gaussian_move(
    parameters: Floats,
    quadratic: Quadratic,
    prior: Prior,
    rng: np.random.Generator,
    *,
    updates: int,
    reach: float = 1.0,
) -> tuple[Floats, float]:
    """Apply `updates` single-curve updates to each particle.

    Returns the new particles, and the share of proposed decay times and rates that were accepted. A
    `reach` below 1 shortens every step.
    """
    moved = parameters.copy()
    accepted = np.zeros(len(parameters))
    target = (quadratic, gaussian.layout_of(prior), parameters.copy())
    seeds = rng.integers(2**32, size=len(moved))

    def move(particles: Ints) -> None:
        work = _workspace(quadratic, target[1], moved.shape[1])
        _move_particles(particles, work, moved, target, seeds, updates, float(reach), accepted)

    in_threads(move, len(moved))
    return moved, float(accepted.mean() / updates)


_WANTED_ACCEPTANCE = 0.4


def spread_of(parameters: Floats, prior: Prior, points: int, rng: np.random.Generator) -> Floats:
    """Compute the curves of a few randomly chosen particles, as points to expand around."""
    return curves(rng.choice(parameters, points, replace=False), prior.form.times)


@dataclass
class Guide:
    """A proposal for the exact likelihood, made by moving under a quadratic approximation.

    `reach` shortens the steps while the approximation is too poor for long ones to be accepted.
    """

    reach: float = 1.0

    def propose(
        self, parameters: Floats, local: Quadratic, prior: Prior, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return proposals, and the log ratio of the backward to the forward density (Eq. 25).

        The moves are reversible for `local` times the prior, so that ratio equals this density at
        the old particle over its value at the new one.
        """
        moved, _ = gaussian_move(
            parameters, local, prior, rng, updates=2 * parameters.shape[1], reach=self.reach
        )
        old, new = (
            prior.log_density(one) + local(curves(one, prior.form.times))
            for one in (parameters, moved)
        )
        return moved, old - new

    def adapt(self, acceptance: float) -> None:
        """Lengthen or shorten the next proposal's steps, according to the acceptance rate."""
        self.reach = float(
            np.clip(self.reach * np.exp(4 * (acceptance - _WANTED_ACCEPTANCE)), 1e-4, 1)
        )
