"""The search for CONCORD's penalty: the largest that leaves no firm without a link (report 7.1).

A solve at a small penalty is dear, so the search is steered by how near the loneliest firm is to having a link.
"""

from functools import cache

import numpy as np
from scipy.optimize import brentq

from cri_lib.arrays import Floats
from cri_lib.systemic.concord import partial_correlations, solve

PENALTY_TOLERANCE, PRECISION = 1e-3, 1e-4  # the report's, for lambda and for partial correlations
_ROUGH = 1e-2  # a tolerance that is good enough for a first guess
_OVERSHOOT = PENALTY_TOLERANCE / 3  # two of these, on either side of a good guess, end the search


def _breaking_point(correlation: Floats, concentration: Floats) -> float:
    """The penalty at which the first firm would have no link, if the other entries stayed as they are."""
    product = correlation @ concentration
    pulls = np.abs(2 * concentration - product - product.T)
    np.fill_diagonal(pulls, 0)
    return float(pulls.max(axis=1).min())


def _near(wanted: float, penalty: float) -> float:
    """A long step would waste the last solution as a start, and might land where solves are far dearer."""
    return max(min(max(wanted, 0.7 * penalty), 1.2 * penalty + PENALTY_TOLERANCE), PENALTY_TOLERANCE)


def sparsest_network(correlation: Floats) -> tuple[Floats, float]:
    """Partial correlations at that penalty, and the penalty. The matrix has ones on its diagonal."""
    first = max(_breaking_point(correlation, np.eye(len(correlation))), PENALTY_TOLERANCE)
    latest = solve(correlation, first, _ROUGH)
    best: tuple[float, Floats] | None = None

    @cache
    def margin(penalty: float) -> float:
        """How far the penalty is from the breaking point: positive if every firm has a link, and else negative."""
        nonlocal latest, best
        latest = solve(correlation, penalty, PRECISION / 10, latest)
        distance = max(abs(_breaking_point(correlation, latest) - penalty), 1e-12)
        if np.count_nonzero(latest, axis=1).min() == 1:
            return -distance
        if best is None or penalty > best[0]:
            best = penalty, latest
        return distance

    last = penalty = _near(_breaking_point(correlation, latest) - _OVERSHOOT, first)
    stride = 1
    while margin(last) * margin(penalty) > 0:
        if best is None and penalty == PENALTY_TOLERANCE:
            return partial_correlations(latest), penalty
        step = stride * (margin(penalty) + np.copysign(_OVERSHOOT, margin(penalty)))
        last, penalty, stride = penalty, _near(penalty + step, penalty), 2 * stride
    brentq(margin, last, penalty, xtol=PENALTY_TOLERANCE)
    assert best is not None
    return partial_correlations(best[1]), float(best[0])
