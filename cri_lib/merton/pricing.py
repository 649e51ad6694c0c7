"""Value equity as a one-year call on the firm's assets, and invert it (report Eqs. 32-33).

With K the default point discounted for a year, x = log(V / K) and d = x / sigma + sigma / 2,

    E / K = exp(x) N(d) - N(d - sigma),

so the money unit drops out. log(E / K) is increasing and concave in x, so Newton's method on it
converges from any starting point. With Chebyshev's correction for the curvature, the error after a
step is about the cube of the step.
"""

import numpy as np
from numba import njit
from scipy.special import erfcx, ndtr

from cri_lib._support.arrays import Floats
from cri_lib._support.vector_math import FAST, INLINED, exp, inner, interpolant, log, polynomial

# Days solved together: enough for SIMD, but few enough that one slow day delays few others.
_CHUNK = 64
_DENSITY_AT_ZERO = float(1 / np.sqrt(2 * np.pi))


def _mills_over_t(y: Floats) -> Floats:
    t = (y + 1) / 2
    return np.sqrt(np.pi / 2) * erfcx((4 / t - 4) / np.sqrt(2)) / t


_MILLS = interpolant(_mills_over_t, 20, -1, 1)


@njit(**INLINED)
def normal_cdf(x: float, density: float) -> float:
    """Compute the normal distribution function at x from the `density` there, by Mills' ratio.

    The relative error is 1e-12, even far in the left tail.
    """
    t = 4 / (4 + abs(x))
    tail = density * t * polynomial(_MILLS, 2 * t - 1)
    return tail if x < 0 else 1 - tail


def equity_value(
    assets: Floats, default_point: Floats, rate: Floats | float, sigma: Floats | float
) -> Floats:
    """Value equity as a one-year call on the assets, struck at the default point (Eq. 32)."""
    strike = default_point * np.exp(-rate)
    d = np.log(assets / strike) / sigma + sigma / 2
    return assets * ndtr(d) - strike * ndtr(d - sigma)


@inner
def _newton_step(
    log_equity: Floats, sigma: float, x: Floats, log_cdf: Floats, hazard: Floats
) -> float:
    size = 0.0
    for t in range(len(x)):
        d = x[t] / sigma + sigma / 2
        assets = exp(x[t])
        density = _DENSITY_AT_ZERO * exp(-0.5 * d * d)
        cdf = normal_cdf(d, density)
        call = max(assets * cdf - normal_cdf(d - sigma, assets * density), 1e-280)
        ratio = density / cdf
        gap = log_equity[t] - log(call)
        step = gap * call / (assets * cdf)
        step *= 1 + min(max(gap - step * (1 + ratio / sigma), -1.0), 1.0) / 2
        # No market cap implies assets 30 standard deviations below the debt. The floor prevents
        # underflow.
        x[t] = max(x[t] + step, -30 * sigma)
        # Update log N(d) and the hazard to the new x by a second-order expansion, which saves a
        # final pass.
        move = step / sigma
        curvature = -ratio * (d + ratio)
        log_cdf[t] = log(cdf) + move * (ratio + move * curvature / 2)
        hazard[t] = ratio + move * (
            curvature - move * (curvature * (d + ratio) + ratio * (1 + curvature)) / 2
        )
        size += step * step
    return size


@njit(**FAST)
def imply_assets(
    log_equity: Floats, sigma: float, x: Floats, log_cdf: Floats, hazard: Floats
) -> None:
    """Solve for x = log(V / K) in place, given log(E / K) and a first guess in `x`.

    It also fills `log_cdf` with log N(d), and `hazard` with N'(d) / N(d).
    """
    for first in range(0, len(x), _CHUNK):
        days = slice(first, first + _CHUNK)
        for _ in range(100):
            size = _newton_step(log_equity[days], sigma, x[days], log_cdf[days], hazard[days])
            if size < (2e-3 * min(sigma, 1.0)) ** 2:
                break
