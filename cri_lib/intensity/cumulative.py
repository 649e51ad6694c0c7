"""Cumulative default probabilities from forward intensities (report Eq. 9).

With periods of length dt, and intensities h(k) of default and g(k) of other exit in period k,

    PD(n) = sum over k < n of S(k) * (1 - exp(-dt * h(k))),

where S(k) = exp(-dt * sum over j < k of (h(j) + g(j))) is the probability that the firm is still
there when period k starts.
"""

import math

import numpy as np
from numba import njit

from cri_lib._support.arrays import Floats, Ints
from cri_lib._support.parallel import in_threads

_LARGEST_LOG = 700.0  # of an intensity, beyond which exp would overflow
_FEW_TERMS = 5000  # Python adds this many up in less time than numba takes to start


# Computed row by row and without fast-math, so that a firm's PD is the same to the last digit
# whichever other rows are computed with it.
@njit(nogil=True, cache=True)
def _cumulative(
    rows: Ints,
    pds: Floats,
    design: Floats,
    for_exits: Floats,
    default: Floats,
    other_exit: Floats,
    period_length: float,
    horizons: Ints,
    floor: float,
) -> None:
    log_default, log_other, so_far = np.empty((3, default.shape[1]))
    for i in rows:
        log_default[:] = log_other[:] = 0.0
        for j in range(len(default)):
            for k in range(len(so_far)):
                log_default[k] += default[j, k] * design[i, j]
                log_other[k] += other_exit[j, k] * for_exits[i, j]
        survival = 1.0
        total = 0.0
        for k in range(len(so_far)):
            jumps = period_length * (math.exp(min(log_default[k], _LARGEST_LOG)) + floor)
            exits = period_length * math.exp(min(log_other[k], _LARGEST_LOG))
            total += survival * -math.expm1(-jumps)
            survival *= math.exp(-jumps - exits)
            so_far[k] = 1.0 if total > 1 else total
        for column in range(len(horizons)):
            pds[i, column] = so_far[horizons[column] - 1]


def cumulative_pd(
    design: Floats,
    default: Floats,
    other_exit: Floats | None,
    period_length: float,
    horizons: Ints,
    for_exits: Floats | None = None,
    floor: float = 0.0,
) -> Floats:
    """Compute the probability of default within each horizon, before any other exit.

    Args:
        design: The covariates (rows, curves), with a leading column of ones.
        default: The coefficients of the default intensity (future periods, curves).
        other_exit: Those of the other-exit intensity, or None if there are no other exits.
        period_length: The length of a period in years.
        horizons: Numbers of periods, from 1 up.
        for_exits: The design matrix of the other-exit intensity, if it differs from `design`.
        floor: A rate per year that is added to every default intensity.

    Returns:
        An array (rows, horizons) of probabilities.
    """
    if other_exit is None:
        other_exit = np.zeros_like(default)
        other_exit[:, 0] = -np.inf
    coefficients = np.array(default.T, order="C"), np.array(other_exit.T, order="C")
    for_exits = design if for_exits is None else for_exits
    pds = np.empty((len(design), len(horizons)))
    given = pds, design, for_exits, *coefficients, period_length, horizons, floor
    if len(design) * default.size < _FEW_TERMS and not _cumulative.signatures:
        _cumulative.py_func(np.arange(len(design)), *given)
    else:
        in_threads(_cumulative, len(design), *given)
    return pds
