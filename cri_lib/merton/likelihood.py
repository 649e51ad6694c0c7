"""The transformed-data likelihood of a window of market caps (report Eq. 36), and its maximum.

The drift is concentrated out (Eq. 35). Writing w = log(V / A) for implied over book assets, R for its
changes and h for the time between observations, and leaving out constants,

    L(sigma, delta) = -(n - 1) log sigma - sum(w + log N(d)) - [sum(R^2 / h) - sum(R)^2 / sum(h)] / (2 sigma^2).

First and second derivatives are analytic, so Newton's method needs about three evaluations from last
month's answer. Suffixes _s and _d mark derivatives by sigma and delta.

A window is a 2-d array with a column per valid day and the rows named below.
"""

import numpy as np
from numba import njit

from cri_lib.arrays import Floats
from cri_lib.merton.pricing import imply_assets
from cri_lib.vector_math import FAST, exp, log

# Given. Debts are over the market cap; BOOK is log(cap / book assets); CLOCK is trading time in years.
CORE_DEBT, OTHER_DEBT, DISCOUNT, BOOK, CLOCK = range(5)
# Kept between evaluations: log((E + K) / V), the first guess of the next inversion.
PUT = 5
KEPT_ROWS = 6
# Scratch.
LOG_EQUITY, X, _CEILING, _SHARE, LOG_CDF, _HAZARD, _W, _W_S, _W_D, _W_SS, _W_SD, _W_DD = range(6, 18)
ROWS = 18

SIGMA_BOUNDS = (1e-6, 10.0)
MIN_DEBT = 1e-12  # of the market cap; with no debt at all, assets are simply the cap
_TOLERANCE = 2e-4  # of a step in log sigma or delta; the error left is about its square

Derivatives = tuple[float, float, float, float, float, float]


@njit(**FAST)
def invert(window: Floats, days: int, sigma: float, delta: float) -> None:
    """Fill LOG_EQUITY = log(E / K) and X = log(V / K) for the first `days` columns."""
    core, other, discount, put = window[CORE_DEBT], window[OTHER_DEBT], window[DISCOUNT], window[PUT]
    log_equity, x, ceiling, share = window[LOG_EQUITY], window[X], window[_CEILING], window[_SHARE]
    for t in range(days):
        debt = max(core[t] + delta * other[t], MIN_DEBT)
        share[t] = other[t] / debt if debt > MIN_DEBT else 0.0
        ceiling[t] = debt * discount[t]
    for t in range(days):
        log_equity[t] = -log(ceiling[t])
        ceiling[t] = log(1 + 1 / ceiling[t])
    for t in range(days):
        x[t] = max(ceiling[t] - put[t], -8 * sigma)
    imply_assets(log_equity[:days], sigma, x[:days], window[LOG_CDF, :days], window[_HAZARD, :days])
    for t in range(days):
        put[t] = ceiling[t] - x[t]


@njit(**FAST)
def _co_scatter(window: Floats, days: int, a: int, b: int) -> float:
    """sum(Ra Rb / h) - sum(Ra) sum(Rb) / sum(h) for the changes of rows a and b."""
    u, v, clock = window[a], window[b], window[CLOCK]
    total = 0.0
    for t in range(days - 1):
        total += (u[t + 1] - u[t]) * (v[t + 1] - v[t]) / (clock[t + 1] - clock[t])
    return total - (u[days - 1] - u[0]) * (v[days - 1] - v[0]) / (clock[days - 1] - clock[0])


@njit(**FAST)
def _jacobian_by_sigma(window: Floats, days: int, sigma: float) -> tuple[float, float, float]:
    """sum(w + log N(d)) after the first day with two derivatives; fills those of w."""
    x, hazard, log_cdf = window[X], window[_HAZARD], window[LOG_CDF]
    log_equity, book, w, w_s, w_ss = window[LOG_EQUITY], window[BOOK], window[_W], window[_W_S], window[_W_SS]
    for t in range(days):
        w[t] = x[t] - log_equity[t] + book[t]
    value = by_s = by_ss = 0.0
    for t in range(days):
        ratio, counts = hazard[t], 1.0 if t > 0 else 0.0
        bend = -ratio * (x[t] / sigma + sigma / 2 + ratio)
        d_s = 0.5 - (ratio + x[t] / sigma) / sigma
        w_s[t], w_ss[t] = -ratio, -bend * d_s
        d_ss = (-bend * d_s + 2 * (ratio + x[t] / sigma) / sigma) / sigma
        value += counts * (w[t] + log_cdf[t])
        by_s += counts * ratio * (d_s - 1)
        by_ss += counts * (bend * d_s * (d_s - 1) + ratio * d_ss)
    return value, by_s, by_ss


@njit(**FAST)
def _jacobian_by_delta(window: Floats, days: int, sigma: float) -> tuple[float, float, float]:
    """The same sum's derivatives by delta, by sigma and delta, and by delta twice; fills those of w."""
    x, hazard, log_cdf, share = window[X], window[_HAZARD], window[LOG_CDF], window[_SHARE]
    log_equity, w_d, w_sd, w_dd = window[LOG_EQUITY], window[_W_D], window[_W_SD], window[_W_DD]
    for t in range(days):
        w_d[t] = exp(log_equity[t] - x[t] - log_cdf[t])
    by_d = by_sd = by_dd = 0.0
    for t in range(days):
        ratio, s, counts = hazard[t], share[t], 1.0 if t > 0 else 0.0
        equity_part = w_d[t]  # E / (V N(d))
        debt_part = 1 - equity_part
        bend = -ratio * (x[t] / sigma + sigma / 2 + ratio)
        d_s, d_d = 0.5 - (ratio + x[t] / sigma) / sigma, -equity_part * s / sigma
        second = equity_part * (debt_part * s + ratio * d_d) * s - debt_part * s * s
        w_d[t], w_sd[t], w_dd[t] = debt_part * s, -bend * d_d, second
        by_d += counts * (debt_part * s + ratio * d_d)
        by_sd += counts * d_d * (bend * (d_s - 1) - ratio * (bend + 1) / sigma)
        by_dd += counts * (second + bend * d_d * d_d + ratio * (second + s * s) / sigma)
    return by_d, by_sd, by_dd


@njit(**FAST)
def evaluate(window: Floats, days: int, sigma: float, delta: float, with_delta: bool) -> Derivatives:
    """L and its derivatives by u = log sigma and delta: L, L_u, L_uu, L_d, L_ud, L_dd."""
    invert(window, days, sigma, delta)
    jacobian, jacobian_s, jacobian_ss = _jacobian_by_sigma(window, days, sigma)
    half, half_s = _co_scatter(window, days, _W, _W) / 2, _co_scatter(window, days, _W, _W_S)
    half_ss = _co_scatter(window, days, _W_S, _W_S) + _co_scatter(window, days, _W, _W_SS)
    value = -(days - 1) * np.log(sigma) - jacobian - half / sigma**2
    by_u = -(days - 1) - sigma * jacobian_s - half_s / sigma + 2 * half / sigma**2
    by_uu = -sigma * jacobian_s - sigma**2 * jacobian_ss - half_ss + 3 * half_s / sigma - 4 * half / sigma**2
    if not with_delta:
        return value, by_u, by_uu, 0.0, 0.0, 0.0
    jacobian_d, jacobian_sd, jacobian_dd = _jacobian_by_delta(window, days, sigma)
    half_d = _co_scatter(window, days, _W, _W_D)
    half_sd = _co_scatter(window, days, _W_S, _W_D) + _co_scatter(window, days, _W, _W_SD)
    half_dd = _co_scatter(window, days, _W_D, _W_D) + _co_scatter(window, days, _W, _W_DD)
    by_ud = -sigma * jacobian_sd - half_sd / sigma + 2 * half_d / sigma**2
    return value, by_u, by_uu, -jacobian_d - half_d / sigma**2, by_ud, -jacobian_dd - half_dd / sigma**2


@njit(**FAST)
def first_sigma(window: Floats, days: int, delta: float) -> float:
    """A starting value: the volatility of cap plus debt."""
    for t in range(days):
        debt = window[CORE_DEBT, t] + delta * window[OTHER_DEBT, t]
        window[_W, t] = window[BOOK, t] + np.log1p(debt * window[DISCOUNT, t])
    sigma = np.sqrt(max(_co_scatter(window, days, _W, _W), 0.0) / (days - 1))
    return min(max(sigma, SIGMA_BOUNDS[0]), SIGMA_BOUNDS[1])


@njit(**FAST)
def _ascent_step(at: Derivatives, down: float, up: float) -> tuple[float, float]:
    """Newton's step in (log sigma, delta), with delta's between `down` and `up`."""
    _, by_u, by_uu, by_d, by_ud, by_dd = at
    if by_uu >= 0 or abs(by_u) > -0.5 * by_uu:
        return 0.5 * np.sign(by_u), 0.0
    slope, bend = by_d - by_ud * by_u / by_uu, by_dd - by_ud**2 / by_uu
    # Where the profile in delta is not concave, the best step is as far uphill as the band allows.
    step_d = min(max(-slope / bend if bend < 0 else np.sign(slope), down), up)
    return min(max(-(by_u + by_ud * step_d) / by_uu, -1.0), 1.0), step_d


@njit(**FAST)
def maximise(
    window: Floats, days: int, sigma: float, delta: float, low: float, high: float
) -> tuple[float, float, float]:
    """The local maximum uphill of (sigma, delta) with delta in [low, high]: sigma, delta and L.

    Sigma is NaN if the search does not settle inside its bounds.
    """
    at = evaluate(window, days, sigma, delta, low < high)
    for _ in range(100):
        step_u, step_d = _ascent_step(at, low - delta, high - delta)
        while True:
            new_sigma, new_delta = sigma * np.exp(step_u), min(max(delta + step_d, low), high)
            if not SIGMA_BOUNDS[0] < new_sigma < SIGMA_BOUNDS[1] and not max(abs(step_u), abs(step_d)) > 0.01:
                return np.nan, delta, -np.inf
            if not max(abs(step_u), abs(step_d)) > _TOLERANCE:
                return new_sigma, new_delta, at[0] + 0.5 * at[1] * step_u + at[3] * step_d
            if SIGMA_BOUNDS[0] < new_sigma < SIGMA_BOUNDS[1]:
                trial = evaluate(window, days, new_sigma, new_delta, low < high)
                if trial[0] > at[0] - 1e-6:
                    break
            step_u, step_d = step_u / 2, step_d / 2
        sigma, delta, at = new_sigma, new_delta, trial
    return np.nan, delta, -np.inf
