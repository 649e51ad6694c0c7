"""CONCORD: a sparse concentration matrix, and the partial correlations that it implies (report 7.1).

It minimises  -2 sum(log w_ii) + tr(S W W) + penalty * sum over i != j of |w_ij|  for a correlation matrix S.
Coordinate descent runs on the few entries that may be non-zero. A strong common factor makes it crawl, so
every few sweeps are extrapolated (Anderson acceleration). The optimality conditions say when to stop.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba import njit

from cri_lib.arrays import Floats, Ints, group_starts
from cri_lib.errors import FitWarning, InputError
from cri_lib.frames import numbers_within
from cri_lib.vector_math import FAST

_SWEEPS, _CYCLES, _ROUNDS = 6, 4, 400


class _Pattern(NamedTuple):
    """The entries in play, row by row: each one's `column`, and the place of its `mirror` image."""

    starts: Ints
    column: Ints
    mirror: Ints


@njit(**FAST)
def _product(correlation: Floats, pattern: _Pattern, values: Floats, i: int, j: int) -> float:
    """Entry (i, j) of S W."""
    total, row = 0.0, correlation[i]
    columns, own = pattern.column[pattern.starts[j] : pattern.starts[j + 1]], values[pattern.starts[j] :]
    for k in range(len(columns)):
        total += row[columns[k]] * own[k]
    return total


@njit(**FAST)
def _sweep(correlation: Floats, pattern: _Pattern, values: Floats, penalty: float) -> None:
    """Minimise over each entry in turn."""
    for i in range(len(correlation)):
        for place in range(pattern.starts[i], pattern.starts[i + 1]):
            j, old = pattern.column[place], values[place]
            if j == i:
                scale = correlation[i, i]
                rest = _product(correlation, pattern, values, i, i) - scale * old
                values[place] = (np.sqrt(rest**2 + 4 * scale) - rest) / (2 * scale)
            elif j > i:
                scale = correlation[i, i] + correlation[j, j]
                slope = _product(correlation, pattern, values, i, j) + _product(correlation, pattern, values, j, i)
                pull = scale * old - slope
                values[place] = values[pattern.mirror[place]] = np.sign(pull) * max(abs(pull) - penalty, 0) / scale


@njit(**FAST)
def _objective(correlation: Floats, pattern: _Pattern, values: Floats, penalty: float) -> float:
    total = 0.0
    for i in range(len(correlation)):
        for place in range(pattern.starts[i], pattern.starts[i + 1]):
            j, value = pattern.column[place], values[place]
            if j == i and value <= 0:
                return np.inf
            if value != 0:
                total += value * _product(correlation, pattern, values, i, j)
                total += -2 * np.log(value) if j == i else penalty * abs(value)
    return total


def _accelerated(correlation: Floats, pattern: _Pattern, values: Floats, penalty: float) -> Floats:
    """A few sweeps, then the combination of them that would have changed least, if that is better."""
    trail = [values]
    for _ in range(_SWEEPS):
        trail.append(values := values.copy())
        _sweep(correlation, pattern, values, penalty)
    steps = np.diff(trail, axis=0)
    gram = steps @ steps.T
    if not gram[-1, -1] > 0:
        return values
    shares = np.linalg.solve(gram + 1e-12 * gram.trace() * np.eye(_SWEEPS), np.ones(_SWEEPS))
    leap = shares / shares.sum() @ trail[1:]
    leap[leap * values <= 0] = 0
    better = _objective(correlation, pattern, leap, penalty) < _objective(correlation, pattern, values, penalty)
    return leap if better else values


def violations(correlation: Floats, concentration: Floats, penalty: float) -> Floats:
    """How far each entry is from its optimality condition, in half the objective's slope."""
    product = correlation @ concentration
    slope = product + product.T
    gaps = np.where(
        concentration == 0, np.maximum(np.abs(slope) - penalty, 0), np.abs(slope + penalty * np.sign(concentration))
    )
    np.fill_diagonal(gaps, np.abs(np.diag(product) - 1 / np.diag(concentration)))
    return gaps


def solve(correlation: Floats, penalty: float, tolerance: float, start: Floats | None = None) -> Floats:
    """The concentration matrix, with no condition violated by more than `tolerance`."""
    size = len(correlation)
    concentration = np.diag(np.diag(correlation) ** -0.5) if start is None else start.copy()
    # A small singular matrix can need many rounds, and they cost little.
    for _ in range(_ROUNDS * max(1, 200 // size)):
        gaps = violations(correlation, concentration, penalty)
        if gaps.max() <= tolerance:
            return concentration
        # Under a common factor every pair looks wanted at first, so each row may only double its entries.
        waiting, room = (
            np.where(concentration == 0, gaps, 0),
            min(size, 10 + int(np.count_nonzero(concentration)) // size),
        )
        joining = waiting >= np.maximum(np.partition(waiting, -room, axis=1)[:, -room, None], tolerance / 2)
        row, column = np.nonzero((concentration != 0) | joining | joining.T)
        pattern = _Pattern(group_starts(row, size), column.astype(np.uint32), np.lexsort((row, column)))
        values = concentration[row, column]
        for _ in range(_CYCLES if np.count_nonzero(joining) < size else 1):
            values = _accelerated(correlation, pattern, values, penalty)
        _sweep(correlation, pattern, values, penalty)
        concentration[row, column] = values
    warnings.warn(
        f"CONCORD stopped {gaps.max():.1g} short of its optimality conditions. Raise the penalty.",
        FitWarning,
        stacklevel=3,
    )
    return concentration


def concord(correlation: Any, penalty: float, *, tolerance: float = 1e-6) -> Any:
    """The sparse concentration matrix W of Khare, Oh and Rajaratnam's CONCORD, with the report's lambda.

    It minimises -2 sum(log w_ii) + tr(S W W) + penalty * sum over i != j of abs(w_ij). The partial correlation of
    i and j is -w_ij / sqrt(w_ii w_jj). Other solvers' lambda is half this `penalty`.

    Args:
        correlation: The symmetric, positive semi-definite matrix S. A DataFrame gives a DataFrame.
        penalty: Zero or more. The larger it is, the fewer links remain.
        tolerance: The largest violation of the optimality conditions that is left.

    Example:
        The first and third series are linked only through the second:

        >>> chain = np.array([[1, 0.6, 0.36], [0.6, 1, 0.6], [0.36, 0.6, 1]])
        >>> (concord(chain, penalty=0.3) != 0).astype(int).tolist()
        [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    """
    matrix = numbers_within(correlation, "correlation", -np.inf, np.inf, "a finite number")
    if (
        matrix.ndim != 2
        or not matrix.size
        or matrix.shape != matrix.T.shape
        or not np.allclose(matrix, matrix.T, atol=1e-6)
    ):
        raise InputError(
            f"correlation (shape {matrix.shape}) must be a square, symmetric matrix, such as table.corr()."
        )
    lowest = np.linalg.eigvalsh(matrix)[0]
    if np.diag(matrix).min() <= 0 or lowest < -1e-6 * matrix.trace():
        raise InputError(
            f"correlation is not positive semi-definite with a positive diagonal (lowest eigenvalue {lowest:.3g}), so "
            "there is no minimum. Compute it from complete rows, or drop constant series."
        )
    weight = float(numbers_within(penalty, "penalty", 0, np.inf, "a number of zero or more"))
    if weight == 0 and lowest < 1e-10:
        raise InputError("correlation is singular, so there is no minimum without a penalty. Give one above zero.")
    found = solve(
        (matrix + matrix.T) / 2, weight, float(numbers_within(tolerance, "tolerance", 1e-13, 1, "1e-13 to 1"))
    )
    return (
        pd.DataFrame(found, correlation.index, correlation.columns) if isinstance(correlation, pd.DataFrame) else found
    )


def partial_correlations(concentration: Floats) -> Floats:
    """With zeros on the diagonal."""
    scale = np.diag(concentration) ** -0.5
    partial = -concentration * np.outer(scale, scale)
    np.fill_diagonal(partial, 0)
    return partial
