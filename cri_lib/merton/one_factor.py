"""The likelihood of a sector's market caps when the firms share delta and one factor in their asset returns.

A firm's daily return has deviation sigma sqrt(h), and correlation rho with the factor. With z the return over its
own part's deviation and k = rho / sqrt(1 - rho^2), a day on which some firms have returns adds

    -sum(z^2) / 2 + sum(k z)^2 / (2 c) - log(c) / 2,    c = 1 + sum(k^2),

and each firm's own terms of Eq. 36. Only returns over one trading day count, less their mean (Eq. 35).

A firm's parameters are log sigma and asinh(k).
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from cri_lib.arrays import Floats, Ints
from cri_lib.merton.likelihood import BOOK, KEPT_ROWS, LOG_CDF, LOG_EQUITY, ROWS, X, invert
from cri_lib.periods import TRADING_DAYS_PER_YEAR
from cri_lib.vector_math import FAST, THREADED, log

_NUDGE = 1e-5


class Sector(NamedTuple):
    """Each firm's valid `days` as a window (firms, rows, days), their `counts`, and each one's trading `day` number."""

    days: Floats
    counts: Ints
    day: Ints


@njit(**FAST)
def _firm_terms(sector: Sector, firm: int, own: Floats, delta: float, window: Floats, shares: Floats) -> float:
    """The terms that involve one firm alone. Its k z and k^2 of each day are written to `shares`."""
    count, day = sector.counts[firm], sector.day[firm]
    sigma = np.exp(own[0])
    for row in range(KEPT_ROWS):
        for t in range(count):
            window[row, t] = sector.days[firm, row, t]
    invert(window, count, sigma, delta)
    w, total, returns = window[X], 0.0, 0
    for t in range(count):
        w[t] += window[BOOK, t] - window[LOG_EQUITY, t]
    for t in range(1, count):
        total += (w[t] - w[t - 1]) * (day[t] == day[t - 1] + 1)
        returns += day[t] == day[t - 1] + 1
    k, scale = np.sinh(own[1]), np.cosh(own[1]) * np.sqrt(TRADING_DAYS_PER_YEAR) / sigma
    value = returns * np.log(scale)
    shares[:] = 0
    for t in range(1, count):
        if day[t] == day[t - 1] + 1:
            z = (w[t] - w[t - 1] - total / returns) * scale
            value -= z * z / 2 + w[t] + window[LOG_CDF, t]
            shares[0, day[t]], shares[1, day[t]] = k * z, k * k
    return value


@njit(**FAST)
def _common_terms(sums: Floats) -> float:
    value = 0.0
    for t in range(sums.shape[1]):
        value += sums[0, t] ** 2 / (1 + sums[1, t]) - log(1 + sums[1, t])
    return value / 2


@njit(**THREADED)
def fill_likelihoods(particles: Ints, sector: Sector, firms: Floats, deltas: Floats, values: Floats) -> None:
    """Write the log likelihood of each particle's `firms` (firms, 2) and delta."""
    window, shares = np.empty((ROWS, sector.days.shape[2])), np.empty((2, sector.day.max() + 1))
    for p in particles:
        sums, value = np.zeros_like(shares), 0.0
        for firm in range(len(sector.counts)):
            value += _firm_terms(sector, firm, firms[p, firm], deltas[p], window, shares)
            sums += shares
        values[p] = value + _common_terms(sums)


@njit(**FAST)
def with_gradient(sector: Sector, firms: Floats, delta: float) -> tuple[float, Floats]:
    """The log likelihood and its slopes in `firms`. Nudging one firm leaves the others' terms as they are."""
    window, own = np.empty((ROWS, sector.days.shape[2])), np.empty(len(firms))
    shares, gradient = np.empty((len(firms) + 1, 2, sector.day.max() + 1)), np.empty(firms.shape)
    sums = np.zeros(shares.shape[1:])
    for firm in range(len(firms)):
        own[firm] = _firm_terms(sector, firm, firms[firm], delta, window, shares[firm])
        sums += shares[firm]
    common = _common_terms(sums)
    for firm, part in np.ndindex(firms.shape):
        nudged = firms[firm].copy()
        nudged[part] += _NUDGE
        change = _firm_terms(sector, firm, nudged, delta, window, shares[-1]) - own[firm]
        gradient[firm, part] = (change + _common_terms(sums + shares[-1] - shares[firm]) - common) / _NUDGE
    return own.sum() + common, gradient
