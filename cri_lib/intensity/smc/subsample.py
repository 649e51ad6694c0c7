"""The error of a quadratic approximation, estimated from a stratified sample of the rows.

Importance weights need only the gap between the exact log likelihood and its approximation. That
gap is a sum over rows, and nearly all of it comes from the few rows whose intensity is both high
and uncertain. Those rows are all evaluated, and the others are sampled and scaled up. Survey
statisticians call this a difference estimator.

The estimate is checked against the exact likelihood for a few particles before it is used.
"""

from collections.abc import Callable

import numpy as np

from cri_lib._support.arrays import Floats
from cri_lib.intensity.breaks import Transitions, shifts, with_shifts
from cri_lib.intensity.likelihood import Likelihood
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.smc.quadratic import Expansion, expand

# In order of influence, each stratum ends at a share of the rows, and every nth row of it is taken.
_STRATA = ((0.02, 1), (0.1, 5), (1.0, 40))
_CHECKED_PARTICLES = 16
_HORIZONS_A_BLOCK = 12
_LEAST_WORK = 5e8  # terms times particles, below which the exact likelihood is as quick
TOLERANCE = 0.1  # the standard deviation of the error in the log weights


def _influence(risk: RiskSets, values: Floats, breaks: Transitions) -> Floats:
    """Approximate each row's share of the gap: its intensity times the cube of its log's spread."""
    firsts = np.arange(0, risk.horizons, _HORIZONS_A_BLOCK)
    values = values[:, np.minimum(firsts + _HORIZONS_A_BLOCK // 2, risk.horizons - 1)]
    months, starts = np.unique(risk.month, return_index=True)
    coefficients = with_shifts(values, shifts(values, breaks, months), breaks)
    parts = []
    for month, design in enumerate(np.split(risk.design, starts[1:])):
        log_intensity = coefficients[:, month] @ design.T
        highest = log_intensity.max(axis=0)
        parts.append(np.exp(highest.clip(max=50)) * (highest - log_intensity.min(axis=0)) ** 3)
    at_risk = np.clip(risk.survived + risk.event - firsts[:, None], 0, _HORIZONS_A_BLOCK)
    return np.sum(np.hstack(parts) * at_risk, axis=0)


def gap_estimator(
    risk: RiskSets, expansion: Expansion, exact: Likelihood, values: Floats
) -> Callable[[Floats], Floats] | None:
    """Make a function that estimates the exact minus the approximate log likelihood of particles.

    It suits particles like those whose curves are `values`. Returns None if the sample is too small
    to gain from this, or the estimate fails its check.
    """
    if risk.survived.sum() * len(values) < _LEAST_WORK:
        return None
    calendar = expansion.calendar
    checked = values[:: -(-len(values) // _CHECKED_PARTICLES)]
    order = np.argsort(-_influence(risk, checked, calendar.breaks), kind="stable")
    strata = []
    first = 0
    for share, every in _STRATA:
        stop = round(share * len(order))
        rows = risk.take(np.sort(order[first:stop][every // 2 :: every]))
        quadratic = expand(rows, expansion.around, calendar, at_mean=expansion.at_mean).total()
        strata.append((every, Likelihood(rows, calendar.breaks), quadratic))
        first = stop

    def gaps(values: Floats) -> Floats:
        return np.sum([every * (own(values) - near(values)) for every, own, near in strata], axis=0)

    errors = gaps(checked) - exact(checked) + expansion.total()(checked)
    return gaps if errors.std() < TOLERANCE else None
