"""The adaptive lasso of Zou (2006) with cross-validation, for many short regressions (report 7.1, step e)."""

import numpy as np
from numba import njit

from cri_lib.arrays import Floats
from cri_lib.vector_math import FAST, THREADED

FOLDS = 5
_SHARES = np.geomspace(2, 2e-4, 20)  # the penalties tried, as shares of the variance
_RIDGE = 1e-3  # in the first estimate, since an economy's factor may be the global one


@njit(**FAST)
def descend(gram: Floats, moment: Floats, thresholds: Floats, slopes: Floats, tolerance: float) -> None:
    """Improve `slopes` in place to the minimum of b' gram b / 2 - moment . b + thresholds . |b|."""
    for _ in range(10_000):
        largest = 0.0
        for j in range(len(slopes)):
            pull = moment[j] + gram[j, j] * slopes[j]
            for k in range(len(slopes)):
                pull -= gram[j, k] * slopes[k]
            new = np.sign(pull) * (abs(pull) - thresholds[j]) / gram[j, j] if abs(pull) > thresholds[j] + 1e-14 else 0.0
            largest, slopes[j] = max(largest, abs(new - slopes[j])), new
        if largest < tolerance:
            return


@njit(**FAST)
def _path(x: Floats, y: Floats, penalties: Floats, tolerance: float) -> Floats:
    """An intercept and slopes for each penalty. Each slope's own is that over the size of its first estimate."""
    centre, size = x.sum(axis=0) / len(x), x.shape[1]
    centred = x - centre
    gram, moment = centred.T @ centred / len(x), centred.T @ (y - y.mean()) / len(x)
    weights = 1 / np.maximum(np.abs(np.linalg.solve(gram + _RIDGE * np.eye(size), moment)), 1e-12)
    fits, slopes = np.empty((len(penalties), 1 + size)), np.zeros(size)
    for n, penalty in enumerate(penalties):
        descend(gram, moment, penalty * weights, slopes, tolerance)
        fits[n, 0], fits[n, 1:] = y.mean() - centre @ slopes, slopes
    return fits


@njit(**THREADED)
def adaptive_lasso(x: Floats, y: Floats) -> tuple[Floats, float]:
    """The intercept and slopes, and the penalty with the least error on five held-out blocks of consecutive rows."""
    penalties, errors = y.var() * _SHARES, np.zeros(len(_SHARES))
    for fold in range(FOLDS):
        held = np.arange(len(y)) * FOLDS // len(y) == fold
        fits = _path(x[~held], y[~held], penalties, 1e-3)
        for row in np.flatnonzero(held):
            for n in range(len(fits)):
                errors[n] += (y[row] - fits[n, 0] - fits[n, 1:] @ x[row]) ** 2
    best = np.argmin(errors)
    return _path(x, y, penalties[best : best + 1], 1e-8)[0], penalties[best]
