"""The Gaussian distribution of one particle's weights, given its decay times and rates.

A curve's "weights" are its level, start and tail (see `curves.py`), not importance weights. The
curve is linear in them. So under a quadratic approximation times the prior, they are jointly
Gaussian, apart from the sign constraints, once the decay times and the breaks' rates of transition
are fixed. These kernels maintain that Gaussian's precision and its Cholesky factor for `moves.py`.

The weights are held in one vector. Curve j's start and tail are at 2j and 2j + 1, for the base
curves and the jumps. The levels of those curves that have one come last.
"""

from typing import NamedTuple

import numpy as np

from cri_lib._support.arrays import Floats, Ints
from cri_lib._support.vector_math import kernel
from cri_lib.intensity.curves import LEVEL, LOG_DECAY, START, TAIL
from cri_lib.intensity.form import Form
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.smc.quadratic import GivenRates


class Layout(NamedTuple):
    """The curve and parameter slot of each entry in the vector of weights, and the prior."""

    curve: Ints
    slot: Ints
    precision: Floats
    shift: Floats
    form: Form


def layout_of(prior: Prior) -> Layout:
    """Lay out the vector of weights for the curves of this prior."""
    size = int(np.sum(prior.form.sign <= 0))
    levelled = np.flatnonzero(prior.form.free[:, LEVEL])
    curve = np.concatenate([np.arange(size).repeat(2), levelled])
    slot = np.concatenate([np.tile([START, TAIL], size), np.full(len(levelled), LEVEL)])
    return Layout(curve, slot, prior.precision, prior.shift, prior.form)


class State(NamedTuple):
    """One particle's weights, and their conditional Gaussian distribution.

    `loadings` holds each weight's loading by horizon. `system` is the precision matrix, with the
    linear term as a last column. For the weights being moved, `root` is the lower Cholesky factor
    of the precision, and `score` is the conditional mean minus the weights, in standardised units.
    """

    weights: Floats
    loadings: Floats
    system: Floats
    root: Floats
    score: Floats


def new_state(size: int, horizons: int) -> State:
    """Allocate a state for `size` weights."""
    return State(
        np.zeros(size),
        np.ones((size, horizons)),
        np.zeros((size, size + 1)),
        np.zeros((size, size)),
        np.zeros(size),
    )


@kernel
def copy(source: Floats, into: Floats) -> None:
    """Copy one vector into another."""
    for i in range(len(source)):
        into[i] = source[i]


@kernel
def copy_rows(source: Floats, into: Floats, first: int, stop: int, width: int) -> None:
    """Copy the first `width` entries of some rows."""
    for r in range(first, stop):
        for c in range(width):
            into[r, c] = source[r, c]


@kernel
def fill_curve(
    state: State, given: GivenRates, layout: Layout, j: int, log_decay: float, stop: int
) -> None:
    """Fill in the precision and linear terms of curve j's weights.

    Its start and tail are paired with those of the curves before `stop`, and with all levels.
    """
    loadings = state.loadings
    system = state.system
    horizons = state.loadings.shape[1]
    start = loadings[2 * j]
    tail = loadings[2 * j + 1]
    a = 2 * j
    for i in range(stop):
        b = 2 * i
        curvature = given.curvature[j, i]
        other_start = loadings[b]
        other_tail = loadings[b + 1]
        both_start = start_tail = tail_start = both_tail = 0.0
        for h in range(horizons):
            first = curvature[h] * start[h]
            second = curvature[h] * tail[h]
            both_start += first * other_start[h]
            start_tail += first * other_tail[h]
            tail_start += second * other_start[h]
            both_tail += second * other_tail[h]
        system[a, b] = system[b, a] = both_start
        system[a, b + 1] = system[b + 1, a] = start_tail
        system[a + 1, b] = system[b, a + 1] = tail_start
        system[a + 1, b + 1] = system[b + 1, a + 1] = both_tail
    for own in range(a, a + 2):
        for other in range(a, a + 2):
            system[own, other] += layout.precision[j, layout.slot[own], layout.slot[other]]
        _fill_levels(state, given, layout, own, log_decay)
    for level in range(2 * len(given.linear), len(state.weights)):
        if layout.curve[level] == j:
            _fill_levels(state, given, layout, level, log_decay)


@kernel
def _fill_levels(state: State, given: GivenRates, layout: Layout, a: int, log_decay: float) -> None:
    """Fill in the precision between weight a and the levels, and weight a's linear term."""
    j = layout.curve[a]
    slot = layout.slot[a]
    own = state.loadings[a]
    size = len(state.weights)
    for b in range(2 * len(given.linear), size):
        curvature = given.curvature[j, layout.curve[b]]
        total = layout.precision[j, slot, LEVEL] if layout.curve[b] == j else 0.0
        for h in range(len(own)):
            total += own[h] * curvature[h]
        state.system[a, b] = state.system[b, a] = total
    total = layout.shift[j, slot] - layout.precision[j, slot, LOG_DECAY] * log_decay
    for h in range(len(own)):
        total += own[h] * given.linear[j, h]
    state.system[a, size] = total


@kernel
def fill_level_row(state: State, given: GivenRates, layout: Layout, j: int) -> None:
    """Fill in the precision between curve j's level, if any, and other curves' starts and tails."""
    for a in range(2 * len(given.linear), len(state.weights)):
        for b in range(2 * len(given.linear) if layout.curve[a] == j else 0):
            if b // 2 != j:
                total = 0.0
                for h in range(state.loadings.shape[1]):
                    total += given.curvature[j, b // 2, h] * state.loadings[b, h]
                state.system[a, b] = state.system[b, a] = total


@kernel
def copy_curve(source: State, into: State, layout: Layout, j: int) -> None:
    """Copy curve j's loadings, precision and linear terms from one state into another."""
    for a in range(len(source.weights)):
        if layout.curve[a] == j:
            copy(source.loadings[a], into.loadings[a])
            copy(source.system[a], into.system[a])
            for b in range(len(source.weights)):
                into.system[b, a] = source.system[b, a]


@kernel
def _slope(state: State, a: int) -> float:
    """Compute the derivative of the log density with respect to weight a."""
    row = state.system[a]
    total = row[len(state.weights)]
    for b in range(len(state.weights)):
        total -= row[b] * state.weights[b]
    return total


@kernel
def log_height(state: State, layout: Layout, j: int, count: int) -> float:
    """Compute the log density with the `count` moving weights at their conditional mean.

    It leaves out the prior's terms in the decay times and rates alone, and every term that curve j
    does not affect.
    """
    total = 0.0
    size = len(state.weights)
    for a in range(size):
        if layout.curve[a] == j:
            row = state.system[a]
            slope = row[size]
            for b in range(size):
                slope -= row[b] * state.weights[b] * (0.5 if layout.curve[b] == j else 1.0)
            total += state.weights[a] * slope
    for r in range(count):
        total += 0.5 * state.score[r] ** 2
    return total


@kernel
def factorise(state: State, moving: Ints, first: int) -> None:
    """Fill `root` from row `first` on, and all of `score`."""
    root = state.root
    score = state.score
    for r in range(len(moving)):
        score[r] = _slope(state, moving[r])
    for c in range(len(moving)):
        other = root[c]
        for r in range(max(c, first), len(moving)):
            row = root[r]
            total = state.system[moving[r], moving[c]]
            for m in range(c):
                total -= row[m] * other[m]
            row[c] = total / other[c] if c < r else np.sqrt(max(total, 1e-12))
        total = score[c]
        for m in range(c):
            total -= other[m] * score[m]
        score[c] = total / other[c]


@kernel
def strike_out(root: Floats, moving: Ints, place: int, count: int, turns: Floats) -> None:
    """Remove the weight at `place` from the `count` in `moving`, and from the Cholesky factor.

    Givens rotations make the rows that move up triangular again.
    """
    cosine = turns[0]
    sine = turns[1]
    for r in range(place, count - 1):
        moving[r] = moving[r + 1]
        copy(root[r + 1, :place], root[r])
        excess = root[r + 1, place]
        for c in range(place, r):
            entry = root[r + 1, c + 1]
            root[r, c] = cosine[c] * excess + sine[c] * entry
            excess = cosine[c] * entry - sine[c] * excess
        entry = root[r + 1, r + 1]
        root[r, r] = np.sqrt(excess**2 + entry**2)
        cosine[r] = excess / root[r, r]
        sine[r] = entry / root[r, r]


@kernel
def unstandardise(root: Floats, step: Floats, count: int) -> None:
    """Turn a step of the moving weights from standardised units into their own, in place."""
    for r in range(count - 1, -1, -1):
        row = root[r]
        step[r] = change = step[r] / row[r]
        for m in range(r):
            step[m] -= row[m] * change
