"""A quadratic stand-in for the log pseudo-likelihood, whose cost does not depend on the rows.

The likelihood is a sum over months and horizons of concave functions of the coefficients b(h) then in
force. One pass over the data gives each one's value, gradient and Hessian, and so

    log L(b) ~ constant + sum over h of  linear(h) . b(h) - b(h)' curvature(h) b(h) / 2.

These pieces add up over months, which is what the expanding-data sampler needs.

With breaks, b(h) depends on the month. For given rates of transition the sum is still quadratic, in the
base curves and the jumps, but its jump terms must be added up anew for each particle. A break's progress is
so smooth in time that its values at a few dozen key months fix all the others, so only those are visited.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import qr, solve_triangular

from cri_lib.arrays import Floats, Ints
from cri_lib.intensity.breaks import Transitions, fill_progress, shifts
from cri_lib.threads import in_threads
from cri_lib.vector_math import FAST, KERNEL, THREADED

_KEY_MONTH_ERROR = 1e-6


class Quadratic(NamedTuple):
    """`linear` is (columns, horizons) and `curvature` is (columns, columns, horizons), over all months.

    The two `keyed` arrays hold their rows for each break's column, spread over the key months: (breaks,
    key months, horizons) and (breaks, key months, columns, horizons).
    """

    constant: float
    linear: Floats
    curvature: Floats
    keyed_linear: Floats
    keyed_curvature: Floats
    key_months: Floats
    breaks: Transitions

    def __call__(self, values: Floats) -> Floats:
        """The stand-in's value for each particle's (horizons, curves) values."""
        totals = np.empty(len(values))
        in_threads(lambda some: _fill_totals(some, new_given_rates(self), self, values, totals), len(values))
        return self.constant + totals

    def scaled(self, share: float) -> "Quadratic":
        """The stand-in for a power of the likelihood."""
        return self._replace(**{name: share * getattr(self, name) for name in _ADDITIVE})

    def plus(self, other: "Quadratic", share: float = 1.0) -> "Quadratic":
        """This stand-in and a share of another."""
        return self._replace(**{name: getattr(self, name) + share * getattr(other, name) for name in _ADDITIVE})


_ADDITIVE = Quadratic._fields[:5]


class GivenRates(NamedTuple):
    """A stand-in at one particle's rates: quadratic in its base curves and then its jumps."""

    linear: Floats
    curvature: Floats
    progress: Floats  # (breaks, key months, horizons)


def new_given_rates(stand_in: Quadratic) -> GivenRates:
    """The part that no rate affects, for `set_rates` to complete."""
    columns, horizons = stand_in.linear.shape
    size = columns + len(stand_in.keyed_linear)
    given = GivenRates(
        np.zeros((size, horizons)), np.zeros((size, size, horizons)), np.zeros_like(stand_in.keyed_linear)
    )
    given.linear[:columns], given.curvature[:columns, :columns] = stand_in.linear, stand_in.curvature
    return given


@njit(**KERNEL)
def set_rates(given: GivenRates, stand_in: Quadratic, b: int, before: Floats, after: Floats) -> None:
    """Renew the terms of break b's jump for these rates by horizon."""
    breaks, (size, horizons) = stand_in.breaks, given.linear.shape
    jump = breaks.columns + b
    linear, curvature = given.linear[jump], given.curvature[jump]
    for h in range(horizons):
        linear[h] = 0
    for j in range(size):
        for h in range(horizons):
            curvature[j, h] = 0
    for q in range(len(stand_in.key_months)):
        own, keyed = given.progress[b, q], stand_in.keyed_curvature[b, q]
        fill_progress(before, after, breaks.returns[b], stand_in.key_months[q] - breaks.month[b], own)
        for h in range(horizons):
            linear[h] += own[h] * stand_in.keyed_linear[b, q, h]
        for j in range(breaks.columns):
            for h in range(horizons):
                curvature[j, h] += own[h] * keyed[j, h]
        for other in range(len(breaks.column)):
            theirs, shared, total = (
                given.progress[other, q],
                keyed[breaks.column[other]],
                curvature[breaks.columns + other],
            )
            for h in range(horizons):
                total[h] += own[h] * theirs[h] * shared[h]
    for j in range(size):
        for h in range(horizons):
            given.curvature[j, jump, h] = curvature[j, h]


@njit(**FAST)
def set_all_rates(given: GivenRates, stand_in: Quadratic, values: Floats) -> None:
    """`set_rates` for every break, from a particle's (curves, horizons) values."""
    for b in range(len(stand_in.breaks.column)):
        set_rates(given, stand_in, b, values[stand_in.breaks.rates[b, 0]], values[stand_in.breaks.rates[b, 1]])


@njit(**THREADED)
def _fill_totals(particles: Ints, given: GivenRates, stand_in: Quadratic, values: Floats, totals: Floats) -> None:
    linear, curvature = given.linear, given.curvature
    for k in particles:
        b, total = np.ascontiguousarray(values[k].T), 0.0
        set_all_rates(given, stand_in, b)
        for i in range(len(linear)):
            for h in range(b.shape[1]):
                total += b[i, h] * (linear[i, h] - 0.5 * curvature[i, i, h] * b[i, h])
            for j in range(i):
                for h in range(b.shape[1]):
                    total -= b[i, h] * curvature[i, j, h] * b[j, h]
        totals[k] = total


class Calendar(NamedTuple):
    """The months of a sample, its key months, and `shares` (months, key months) that interpolate between them."""

    months: Ints
    key_months: Floats
    shares: Floats
    breaks: Transitions


def calendar_of(month: Ints, breaks: Transitions) -> Calendar:
    """Pick key months by a pivoted QR of progress curves, and their products, at rates from very slow to sudden."""
    months, count = np.unique(month), len(breaks.column)
    if not count:
        return Calendar(months, np.zeros(0), np.zeros((len(months), 0)), breaks)
    values = np.ones((1, 1500, breaks.rates.max() + 1))
    values[..., breaks.rates.min() :] = np.exp(
        np.random.default_rng(0).uniform(-6, 5, values[..., breaks.rates.min() :].shape)
    )
    progress = shifts(values, breaks, months)[0]
    products = [progress[a] * progress[b] for a in range(count) for b in range(a + 1)]
    upper, order = qr(np.hstack([*progress, *products]).T, mode="r", pivoting=True)
    keys = int(np.sum(np.abs(np.diag(upper)) > _KEY_MONTH_ERROR * 10))
    shares = np.empty((len(months), keys))
    shares[order] = solve_triangular(upper[:keys, :keys], upper[:keys]).T
    return Calendar(months, months[order[:keys]].astype(float), shares, breaks)
