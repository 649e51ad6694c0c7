"""A quadratic approximation of the log pseudo-likelihood, whose cost is independent of the rows.

The log pseudo-likelihood is a sum, over months and horizons, of concave functions of the
coefficients b(h) then in force. One pass over the data gives each function's value, gradient and
Hessian, and so

    log L(b) ~ constant + sum over h of  linear(h) . b(h) - b(h)' curvature(h) b(h) / 2.

An `Expansion` keeps these terms by month, so that a sampler can add the data one period at a time.
A `Quadratic` is their sum over some months. `expand` takes them around given curves.

With structural breaks, b(h) depends on the month. For given rates of transition the sum is still
quadratic in the base curves and the jumps, but its jump terms must be added up anew for each
particle. A break's progress is so smooth in time that its values at a few dozen "key months"
determine all the others, so only those months are visited.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import qr, solve_triangular

from cri_lib._support.arrays import Flags, Floats, Ints
from cri_lib._support.parallel import in_threads
from cri_lib._support.vector_math import FAST, THREADED, UNCOUNTED, exp, inner, kernel
from cri_lib.intensity.breaks import Transitions, fill_progress, shifts
from cri_lib.intensity.outcomes import RiskSets

_KEY_MONTH_ERROR = 1e-6


class Quadratic(NamedTuple):
    """A quadratic approximation of the log pseudo-likelihood of some months.

    `linear` has the shape (columns, horizons) and `curvature` (columns, columns, horizons); both
    are sums over the months. The two `keyed` arrays hold the same terms for each break's column,
    allocated to the key months. Their shapes are (breaks, key months, horizons) and (breaks,
    columns, key months, horizons).
    """

    constant: float
    linear: Floats
    curvature: Floats
    keyed_linear: Floats
    keyed_curvature: Floats
    key_months: Floats
    breaks: Transitions

    def __call__(self, values: Floats) -> Floats:
        """Evaluate each particle, given `values` of the shape (particles, horizons, curves)."""
        totals = np.empty(len(values))
        in_threads(
            lambda some: _fill_totals(some, new_given_rates(self), self, values, totals),
            len(values),
        )
        return self.constant + totals

    def scaled(self, share: float) -> "Quadratic":
        """Return the approximation for the likelihood raised to the power `share`."""
        return self._replace(**{name: share * getattr(self, name) for name in _ADDITIVE})

    def plus(self, other: "Quadratic", share: float = 1.0) -> "Quadratic":
        """Return this approximation plus `share` times another."""
        return self._replace(
            **{name: getattr(self, name) + share * getattr(other, name) for name in _ADDITIVE}
        )


_ADDITIVE = Quadratic._fields[:5]


class GivenRates(NamedTuple):
    """The approximation at one particle's rates of transition.

    It is quadratic in the base curves and the jumps, which its arrays hold in that order.
    """

    linear: Floats
    curvature: Floats
    progress: Floats  # (breaks, key months, horizons)
    change: Floats  # room for one break's change in progress


def new_given_rates(quadratic: Quadratic) -> GivenRates:
    """Set up the terms that no rate affects, for `set_all_rates` to complete."""
    columns, horizons = quadratic.linear.shape
    size = columns + len(quadratic.keyed_linear)
    keyed = quadratic.keyed_linear.shape
    given = GivenRates(*map(np.zeros, [(size, horizons), (size, size, horizons), keyed, keyed[1:]]))
    given.linear[:columns] = quadratic.linear
    given.curvature[:columns, :columns] = quadratic.curvature
    return given


@kernel
def _add_products(a: Floats, b: Floats, total: Floats) -> None:
    """Add each row of a * b. Four rows a pass spare most of the stores."""
    left_over = len(a) % 4
    for q in range(left_over):
        for h in range(len(total)):
            total[h] += a[q, h] * b[q, h]
    for q in range(left_over, len(a), 4):
        x = a[q : q + 4]
        y = b[q : q + 4]
        for h in range(len(total)):
            total[h] += (
                x[0, h] * y[0, h] + x[1, h] * y[1, h] + x[2, h] * y[2, h] + x[3, h] * y[3, h]
            )


@kernel
def set_rate(given: GivenRates, quadratic: Quadratic, b: int, i: int, rate: Floats) -> None:
    """Update the terms of break b's jump for new values of its rate curve i.

    That curve governs the transition on one side of the break's date, or on both.
    """
    breaks = quadratic.breaks
    size, horizons = given.linear.shape
    jump = breaks.columns + b
    curvature = given.curvature[jump]
    own = given.progress[b]
    turn = 0
    for month in quadratic.key_months:
        turn += month <= breaks.month[b]
    first = 0 if i == breaks.rates[b, 0] else turn
    stop = len(own) if i == breaks.rates[b, 1] else turn
    change = given.change[first:stop]
    for q in range(first, stop):
        new = given.change[q]
        old = own[q]
        fill_progress(rate, rate, breaks.returns[b], quadratic.key_months[q] - breaks.month[b], new)
        for h in range(horizons):
            old[h], new[h] = new[h], new[h] - old[h]
    _add_products(change, quadratic.keyed_linear[b, first:stop], given.linear[jump])
    for j in range(breaks.columns):
        _add_products(change, quadratic.keyed_curvature[b, j, first:stop], curvature[j])
    for other in range(len(breaks.column)):
        theirs = given.progress[other]
        shared = quadratic.keyed_curvature[b, breaks.column[other]]
        total = curvature[breaks.columns + other]
        for h in range(horizons):
            total[h] = 0
        for q in range(len(own)):
            for h in range(horizons):
                total[h] += own[q, h] * theirs[q, h] * shared[q, h]
    for j in range(size):
        for h in range(horizons):
            given.curvature[j, jump, h] = curvature[j, h]


@njit(**FAST | UNCOUNTED)
def set_all_rates(given: GivenRates, quadratic: Quadratic, values: Floats) -> None:
    """Recompute the terms of all jumps, from one particle's (curves, horizons) values."""
    breaks = quadratic.breaks
    given.linear[breaks.columns :].fill(0.0)
    given.curvature[breaks.columns :].fill(0.0)
    given.progress.fill(0.0)
    for b in range(len(breaks.column)):
        for i in range(breaks.rates[b, 0], breaks.rates[b, 1] + 1):
            set_rate(given, quadratic, b, i, values[i])


@njit(**THREADED)
def _fill_totals(
    particles: Ints, given: GivenRates, quadratic: Quadratic, values: Floats, totals: Floats
) -> None:
    linear = given.linear
    curvature = given.curvature
    for k in particles:
        b = np.ascontiguousarray(values[k].T)
        total = 0.0
        set_all_rates(given, quadratic, b)
        for i in range(len(linear)):
            for h in range(b.shape[1]):
                total += b[i, h] * (linear[i, h] - 0.5 * curvature[i, i, h] * b[i, h])
            for j in range(i):
                for h in range(b.shape[1]):
                    total -= b[i, h] * curvature[i, j, h] * b[j, h]
        totals[k] = total


class Calendar(NamedTuple):
    """The months of a sample, and the key months from which a break's progress is interpolated.

    `key_months` is in ascending order. `shares` holds the interpolation weights, as (months, key
    months).
    """

    months: Ints
    key_months: Floats
    shares: Floats
    breaks: Transitions


def calendar_of(month: Ints, breaks: Transitions) -> Calendar:
    """Choose the key months of a sample.

    They are the pivots of a QR decomposition of the breaks' progress curves and their products, at
    rates of transition from very slow to sudden.
    """
    months = np.unique(month)
    count = len(breaks.column)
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
    rising = np.argsort(order[:keys])
    return Calendar(months, months[order[rising]].astype(float), shares[:, rising], breaks)


_BLOCK = 128  # rows at a time, so that their products stay in the cache


@njit(**FAST)
def _add_terms(
    log_mean: Floats, survived: Ints, event: Flags, share: float, slope: Floats, bend: Floats
) -> float:
    """Return `share` times the sum of the likelihood's terms, and accumulate their derivatives.

    The derivatives are in the log intensity, and also multiplied by `share`. The first is added to
    `slope`, and minus the second to `bend`.
    """
    total = 0.0
    for i in range(len(log_mean)):
        last = survived[i]
        for h in range(last):
            mean = share * exp(min(log_mean[i, h], 50.0))
            slope[i, h] -= mean
            bend[i, h] += mean
            total -= mean
        if event[i]:
            mean = exp(min(max(log_mean[i, last], -200.0), 50.0))
            probability = -np.expm1(-mean)
            pull = mean * np.exp(-mean) / probability
            total += share * np.log(probability)
            slope[i, last] += share * pull
            bend[i, last] += share * pull * (mean / probability - 1)
    return total


@inner
def _expand_rows(
    design: Floats,
    survived: Ints,
    event: Flags,
    points: Floats,
    gradient: Floats,
    curvature: Floats,
) -> float:
    """Average the rows' derivatives over `points`, and return their mean log likelihood.

    `points` has the shape (points, columns, horizons). The derivatives go into `gradient` and
    `curvature`.
    """
    size = len(gradient)
    # Rows near the end of the sample reach only the first horizons.
    horizons = min(survived.max() + 1, gradient.shape[1])
    points = points[:, :, :horizons].copy()
    packed = np.zeros((size * (size + 1) // 2, horizons))
    slopes = np.zeros((size, horizons))
    value = 0.0
    for first in range(0, len(design), _BLOCK):
        rows = slice(first, first + _BLOCK)
        block = design[rows]
        slope = np.zeros((len(block), horizons))
        bend = np.zeros((len(block), horizons))
        for s in range(len(points)):
            value += _add_terms(
                np.dot(block, points[s]), survived[rows], event[rows], 1 / len(points), slope, bend
            )
        columns = np.ascontiguousarray(block.T)
        products = np.empty((len(packed), len(block)))
        for i in range(size):
            for j in range(i + 1):
                for r in range(len(block)):
                    products[i * (i + 1) // 2 + j, r] = columns[i, r] * columns[j, r]
        slopes += np.dot(columns, slope)
        packed += np.dot(products, bend)
    for i in range(size):
        for h in range(horizons):
            gradient[i, h] = slopes[i, h]
        for j in range(i + 1):
            for h in range(horizons):
                curvature[i, j, h] = curvature[j, i, h] = packed[i * (i + 1) // 2 + j, h]
    return value


def row_slopes(rows: RiskSets, coefficients: Floats) -> Floats:
    """Compute each term's derivative in its log intensity, as (rows, horizons)."""
    log_mean = rows.design @ coefficients.T + np.log(rows.period_length)
    slope, bend = np.zeros((2, *log_mean.shape))
    _add_terms(log_mean, rows.survived, rows.event, 1.0, slope, bend)
    return slope


@njit(**THREADED)
def _expand_months(
    months: Ints,
    rows: tuple[Floats, Ints, Flags, Ints],
    around: tuple[Floats, Floats, Ints, float],
    out: tuple[Floats, Floats, Floats, Floats],
) -> None:
    design, survived, event, starts = rows
    base, added, column, offset = around
    values, constants, linears, curvatures = out
    for m in months:
        points = base.copy()
        own = slice(starts[m], starts[m + 1])
        for s in range(len(points)):
            for h in range(points.shape[2]):
                points[s, 0, h] += offset
                for b in range(len(column)):
                    points[s, column[b], h] += added[s, b, m, h]
        linear = linears[m]
        curvature = curvatures[m]
        values[m] = constant = _expand_rows(
            design[own], survived[own], event[own], points, linear, curvature
        )
        centre = np.zeros(linear.shape)
        for s, i, h in np.ndindex((len(points), len(centre), centre.shape[1])):
            centre[i, h] += (points[s, i, h] - (i == 0) * offset) / len(points)
        for i in range(len(centre)):
            for h in range(centre.shape[1]):
                pull = 0.0
                for j in range(len(centre)):
                    pull += curvature[i, j, h] * centre[j, h]
                constant -= centre[i, h] * (linear[i, h] + 0.5 * pull)
                linear[i, h] += pull
        constants[m] = constant


@dataclass(frozen=True)
class Expansion:
    """The terms of a quadratic approximation, kept separately for each of `months`.

    `around` and `at_mean` are the arguments that `expand` was given, and `value` is the log
    likelihood at the point of expansion, or its mean over several.
    """

    calendar: Calendar
    around: Floats
    at_mean: bool
    months: Ints
    value: float
    constant: Floats
    linear: Floats
    curvature: Floats

    def total(self, first: int = 0, stop: int | None = None) -> Quadratic:
        """Sum the terms of a range of the months into one approximation."""
        calendar = self.calendar
        linear = self.linear[first:stop]
        curvature = self.curvature[first:stop]
        shares = calendar.shares[np.searchsorted(calendar.months, self.months[first:stop])]
        keyed = [
            np.ascontiguousarray(
                np.moveaxis(np.tensordot(shares, terms[:, calendar.breaks.column], (0, 0)), 0, -2)
            )
            for terms in (linear, curvature)
        ]
        sums = float(self.constant[first:stop].sum()), linear.sum(axis=0), curvature.sum(axis=0)
        return Quadratic(*sums, keyed[0], keyed[1], calendar.key_months, calendar.breaks)


def expand(
    risk: RiskSets, around: Floats, calendar: Calendar, *, at_mean: bool = False
) -> Expansion:
    """Expand the log likelihood around the curves `around`, shaped (points, horizons, curves).

    One point, or `at_mean`, gives the Taylor expansion. Otherwise the derivatives are averaged over
    the points, which follows a skewed likelihood better across the region they cover.
    """
    if np.any(np.diff(risk.month) < 0):
        risk = risk.take(np.argsort(risk.month, kind="stable"))
    starts = (
        np.flatnonzero(np.diff(risk.month, prepend=-np.inf, append=np.inf))
        if len(risk.month)
        else np.zeros(1, int)
    )
    months = risk.month[starts[:-1]]
    size = risk.design.shape[1]
    base = around[..., :size].transpose(0, 2, 1)
    added = shifts(around, calendar.breaks, months)
    if at_mean:
        base = base.mean(axis=0, keepdims=True)
        added = added.mean(axis=0, keepdims=True)
    shapes = (), (), (size, risk.horizons), (size, size, risk.horizons)
    values, *terms = out = tuple(np.zeros((len(months), *shape)) for shape in shapes)
    rows = np.ascontiguousarray(risk.design), risk.survived, risk.event, starts
    points = np.ascontiguousarray(base), added, calendar.breaks.column, np.log(risk.period_length)
    in_threads(_expand_months, len(months), rows, points, out)
    return Expansion(calendar, around, at_mean, months, float(values.sum()), *terms)
