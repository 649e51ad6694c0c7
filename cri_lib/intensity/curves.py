"""The form of an intensity's coefficients: curves over the horizon, and breaks in time (report 1.3.1, 1.3.2)."""

import datetime
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numba import njit
from pydantic import field_validator

from cri_lib._support.arrays import Flags, Floats, Ints, month_number
from cri_lib._support.checks import Options, one_date
from cri_lib._support.parallel import in_threads
from cri_lib._support.vector_math import FAST, THREADED, exp, kernel

# Nelson-Siegel curves: each coefficient as a function of the forward starting time (report Eq. 15).
#
# With x = t / d, the report's curve is, regrouped,
#
#     r(t) = level + start * exp(-x) + tail * [(1 - exp(-x)) / x - exp(-x)],
#
# where level = rho0, start = rho1 and tail = rho1 + rho2. Both loadings are positive, the first rules at
# t = 0 and the second as t grows. So a curve with no level is non-positive at every horizon exactly when
# start and tail are, whatever d is.
#
# Parameters are arrays (..., curves, 4) of level, start, tail and log d. The first three are the curve's
# "weights". Those that a model fixes, such as most levels, are zero.

LEVEL, START, TAIL, LOG_DECAY = range(4)
REPORT_NAMES = ("rho0", "rho1", "rho2", "d")


@njit(**FAST)
def fill_loadings(log_decay: float, times: Floats, start: Floats, tail: Floats) -> None:
    """Write the two loadings at each time, in years."""
    rate = exp(-log_decay)
    for h in range(len(times)):
        x = times[h] * rate
        start[h] = exp(-x)
        tail[h] = (1 - start[h]) / x - start[h] if x > 0 else 0.0


@njit(**THREADED)
def _fill_curves(particles: Ints, parameters: Floats, times: Floats, values: Floats) -> None:
    start = np.empty(len(times))
    tail = np.empty(len(times))
    for k in particles:
        for j in range(parameters.shape[1]):
            own = parameters[k, j]
            fill_loadings(own[LOG_DECAY], times, start, tail)
            for h in range(len(times)):
                values[k, h, j] = own[LEVEL] + own[START] * start[h] + own[TAIL] * tail[h]


def curves(parameters: Floats, times: Floats) -> Floats:
    """Coefficients (particles, times, curves) from parameters (particles, curves, 4)."""
    values = np.empty((len(parameters), len(times), parameters.shape[1]))
    in_threads(_fill_curves, len(parameters), parameters, times, values)
    return values


def to_report(parameters: Floats) -> Floats:
    """The same curves as (rho0, rho1, rho2, d)."""
    level, start, tail, log_decay = np.moveaxis(parameters, -1, 0)
    return np.stack([level, start, tail - start, np.exp(log_decay)], axis=-1)


def from_report(rhos: Floats) -> Floats:
    """The inverse of `to_report`."""
    rho0, rho1, rho2, decay = np.moveaxis(np.asarray(rhos, dtype=float), -1, 0)
    return np.stack([rho0, rho1, rho1 + rho2, np.log(decay)], axis=-1)


# Structural breaks: coefficients that depend on the date of the prediction (report 1.3.2).
#
# At t years after a break, a covariate's coefficient at horizon h is
#
#     base(h) + jump(h) * progress,    progress = 1 / (1 + exp(-rate(h) * t)),
#
# with one rate before the break and another after it. A step runs on from 0 to 1. An impulse turns back at
# the break, where it has reached one half. All three or four are Nelson-Siegel curves.
#
# A particle lists the base curves first, then each break's jump, then the breaks' rates.

INTERCEPT = "intercept"
_AT_ONCE = 200  # particles


class Break(Options):
    """A smooth change in one coefficient, centred on the end of the month of `date`.

    Args:
        covariate: A covariate's name, or "intercept".
        date: Any day of the month of the break.
        shape: A "step" stays; an "impulse" peaks at the break and fades.
        one_rate: The same rate of transition before and after the break.
        zero_rho1: Fix rho1 at zero in the covariate's base curve and in the jump.
        other_exit: Give the other-exit intensity this break too, and not the default intensity alone.

    Example:
        >>> Break(covariate="intercept", date="2008-09-30", shape="impulse").shape
        'impulse'
    """

    covariate: str
    date: datetime.date
    shape: Literal["step", "impulse"] = "step"
    one_rate: bool = False
    zero_rho1: bool = False
    other_exit: bool = False

    @field_validator("date", mode="before")
    @classmethod
    def _any_date(cls, given: Any) -> datetime.date:
        return one_date(given, "date").date()

    @property
    def month(self) -> int:
        """The calendar number of the break's month."""
        return int(month_number(np.datetime64(self.date)))

    @property
    def name(self) -> str:
        """How tables and messages refer to it."""
        return f"{self.covariate} {self.date:%Y-%m}"


class Transitions(NamedTuple):
    """The breaks of one intensity as arrays. `rates` has the curve of each one's rate before and after."""

    columns: int
    column: Ints
    rates: Ints
    returns: Flags
    month: Ints


def transitions_of(breaks: Sequence[Break], covariates: Sequence[str]) -> Transitions:
    """Where the breaks act among the intercept and `covariates`, and where a particle keeps their rates."""
    names = [INTERCEPT, *covariates]
    own = np.array([1 if one.one_rate else 2 for one in breaks], dtype=np.int64)
    after = len(names) + len(breaks) + np.cumsum(own) - 1
    return Transitions(
        len(names),
        np.array([names.index(one.covariate) for one in breaks], dtype=np.int64),
        np.column_stack([after - own + 1, after]),
        np.array([one.shape == "impulse" for one in breaks], dtype=bool),
        np.array([one.month for one in breaks], dtype=np.int64),
    )


def curve_names(breaks: Sequence[Break], covariates: Sequence[str]) -> list[str]:
    """A name for each curve of a particle."""
    rates = [
        f"{one.name} {rate}" for one in breaks for rate in (["rate"] if one.one_rate else ["rate before", "rate after"])
    ]
    return [INTERCEPT, *covariates, *(f"{one.name} jump" for one in breaks), *rates]


@kernel
def fill_progress(before: Floats, after: Floats, returns: bool, months_since: float, progress: Floats) -> None:
    """Write, by horizon, how far a break with these rates has gone."""
    years = months_since / 12
    rate, signed = (before, years) if years <= 0 else (after, -years if returns else years)
    for h in range(len(progress)):
        progress[h] = 1 / (1 + exp(-rate[h] * signed))


@njit(**THREADED)
def _fill_shifts(particles: Ints, values: Floats, breaks: Transitions, months: Floats, out: Floats) -> None:
    for k in particles:
        own = np.ascontiguousarray(values[k].T)
        for b in range(len(breaks.column)):
            before = own[breaks.rates[b, 0]]
            after = own[breaks.rates[b, 1]]
            jump = own[breaks.columns + b]
            for m in range(months.shape[1]):
                shift = out[k, b, m]
                fill_progress(before, after, breaks.returns[b], months[b, m] - breaks.month[b], shift)
                for h in range(len(shift)):
                    shift[h] *= jump[h]


def shifts(values: Floats, breaks: Transitions, months: Floats | Ints) -> Floats:
    """What each break adds to its coefficient, (particles, breaks, months, horizons).

    `values` are the particles' curves (particles, horizons, curves). `months` is one list, or one per break.
    """
    dates = np.array(np.broadcast_to(months, (len(breaks.column), np.shape(months)[-1])), dtype=float, order="C")
    out = np.empty((len(values), *dates.shape, values.shape[1]))
    if out.size:
        in_threads(_fill_shifts, len(values), np.ascontiguousarray(values), breaks, dates, out)
    return out


# In order and in strict arithmetic, so that a month's value is the same whichever months come with it.
@njit(cache=True)
def _add_weighted(parts: Floats, weights: Floats, total: Floats) -> None:
    sums = total.reshape(-1)
    for k in range(len(parts)):
        part = parts[k].reshape(-1)
        for i in range(len(sums)):
            sums[i] += weights[k] * part[i]


def mean_shifts(values: Floats, weights: Floats, breaks: Transitions, months: Floats | Ints) -> Floats:
    """The weighted mean of `shifts`, a few particles at a time to bound memory."""
    total = np.zeros((len(breaks.column), np.shape(months)[-1], values.shape[1]))
    for first in range(0, len(values) if total.size else 0, _AT_ONCE):
        _add_weighted(shifts(values[first : first + _AT_ONCE], breaks, months), weights[first:], total)
    return total


def with_shifts(base: Floats, added: Floats, breaks: Transitions) -> Floats:
    """Coefficients (..., months, horizons, columns) from base curves (..., horizons, columns) and `shifts`."""
    dated = np.repeat(base[..., None, :, : breaks.columns], added.shape[-2], axis=-3)
    for b, column in enumerate(breaks.column):
        dated[..., column] += added[..., b, :, :]
    return dated


# The form of one intensity: its curves, which of their parameters are free, and their constraints (1.3.1, 1.3.3).

LOG_DECAY_BOUNDS = (float(np.log(0.05)), float(np.log(20.0)))
MONOTONE_YEARS = 5 / 12


class Form(NamedTuple):
    """`times` are the forward starting times in years, of which `early` lie in the first five months.

    `free` is (curves, 4). `sign` is -1 for a non-positive curve, 1 for a rate of transition and otherwise 0.
    """

    times: Floats
    early: int
    free: Flags
    sign: Ints
    breaks: Transitions


def form_of(
    times: Floats,
    covariates: Sequence[str],
    nonpositive: Collection[str] = (),
    long_run: Collection[str] = (),
    breaks: Sequence[Break] = (),
) -> Form:
    """The intercept and `long_run` covariates have a level, and so do their jumps."""
    names = [INTERCEPT, *covariates]
    transitions = transitions_of(breaks, covariates)
    count = len(curve_names(breaks, covariates))
    free = np.ones((count, 4), dtype=bool)
    sign = np.zeros(count, dtype=np.int64)
    free[:, LEVEL] = False
    for j, name in enumerate([*names, *(one.covariate for one in breaks)]):
        free[j, LEVEL] = name == INTERCEPT or name in long_run
    for b, one in enumerate(breaks):
        if one.zero_rho1:
            free[[transitions.column[b], len(names) + b], START] = False
    sign[: len(names)] = [-(name in nonpositive) for name in names]
    sign[transitions.rates] = 1
    return Form(np.asarray(times, dtype=float), int(np.sum(times < MONOTONE_YEARS - 1e-9)), free, sign, transitions)


@kernel
def curve_allowed(
    start: float, tail: float, start_loading: Floats, tail_loading: Floats, early: int, sign: int
) -> bool:
    """Whether a curve has the sign asked for and moves one way over its first `early` horizons."""
    if not (sign * start >= 0 and sign * tail >= 0):  # so written that NaN fails
        return False
    rises = falls = False
    for h in range(1, early):
        change = start * (start_loading[h] - start_loading[h - 1])
        change += tail * (tail_loading[h] - tail_loading[h - 1])
        rises |= change > 0
        falls |= change < 0
    return not (rises and falls)


@kernel
def jumps_keep_sign(j: int, weights: Floats, loadings: Floats, breaks: Transitions) -> bool:
    """Whether non-positive curve j stays so at every fitted horizon, however far its breaks have gone.

    Curve i has its start and tail at places 2i and 2i + 1 of `weights` and `loadings`.
    """
    for h in range(loadings.shape[1]):
        highest = weights[2 * j] * loadings[2 * j, h] + weights[2 * j + 1] * loadings[2 * j + 1, h]
        for b in range(len(breaks.column)):
            if breaks.column[b] == j:
                a = 2 * (breaks.columns + b)
                jump = weights[a] * loadings[a, h] + weights[a + 1] * loadings[a + 1, h]
                highest += max(jump, 0.0) * (0.5 if breaks.returns[b] else 1.0)
        if highest > 0:
            return False
    return True


@njit(**FAST)
def allowed(parameters: Floats, form: Form) -> Flags:
    """Whether each curve of each particle meets the constraints."""
    count, size = parameters.shape[:2]
    signed_breaks = [j for j in form.breaks.column if form.sign[j]]
    times = form.times if len(signed_breaks) else form.times[: form.early]
    passed = np.zeros((count, size), dtype=np.bool_)
    weights = np.empty(2 * size)
    loadings = np.empty((2 * size, len(times)))
    for k in range(count):
        for j in range(size):
            own = parameters[k, j]
            start = loadings[2 * j]
            tail = loadings[2 * j + 1]
            weights[2 * j] = own[START]
            weights[2 * j + 1] = own[TAIL]
            fill_loadings(own[LOG_DECAY], times, start, tail)
            if LOG_DECAY_BOUNDS[0] <= own[LOG_DECAY] <= LOG_DECAY_BOUNDS[1]:
                passed[k, j] = curve_allowed(own[START], own[TAIL], start, tail, form.early, form.sign[j])
        # A curve and its jumps stand or fall together.
        for j in signed_breaks:
            passed[k, j] &= jumps_keep_sign(j, weights, loadings, form.breaks)
        for b, j in enumerate(form.breaks.column):
            passed[k, j] &= passed[k, form.breaks.columns + b] or not form.sign[j]
        for b, j in enumerate(form.breaks.column):
            passed[k, form.breaks.columns + b] &= passed[k, j] or not form.sign[j]
    return passed
