"""Smooth effects: transforming a covariate by a fitted spline before its coefficient applies.

Each spline, called a `Shape`, is piecewise linear with knots at quantiles of the covariate, and is
shared by all horizons. It is fitted first, with a roughness penalty, on the simplified likelihood
of `quick_fit`. The model is then linear in the spline-transformed covariates, so its sampler, term
structure and spreads apply unchanged.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from cri_lib._support.arrays import Floats, Ints
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.posterior import Posterior
from cri_lib.intensity.prior import overlap, tamed
from cri_lib.intensity.quick_fit import Folds, YearlyTerms, penalised_mode, thinned
from cri_lib.intensity.shapes import Shape

RANKS = ndtr(np.linspace(-2.4, 2.4, 13))  # closer together in the tails, where the defaults are
STIFFNESS = np.geomspace(3000, 3, 7)
_SHRINKAGE = 0.1  # weight of the penalty on a spline's slopes, relative to that on their changes
_FOLDS, _MOST_ROWS = 5, 60_000


def _knots(values: Floats) -> Floats:
    return np.unique(np.quantile(values[values != 0], RANKS))


def _steps(
    terms: YearlyTerms, sizes: Sequence[int], signed: Sequence[bool], firm: Ints
) -> list[Floats]:
    """Fit each covariate's increments from knot to knot.

    The roughness penalty is relaxed for as long as that improves the likelihood of held-out firms.
    """
    differences = [np.diff(np.eye(size), axis=0) for size in sizes]
    penalties = [d.T @ d + _SHRINKAGE * np.eye(d.shape[1]) * (len(d) > 0) for d in differences]
    roughness = block_diag(np.zeros((terms.years, terms.years)), *penalties)
    upper = np.concatenate(
        [np.full(terms.years, np.inf), np.repeat(np.where(signed, 0, np.inf), sizes)]
    )
    at: Floats = np.zeros(len(upper))
    best = at
    best_score = -np.inf
    at[: terms.years] = np.log(terms.event.sum() / terms.exposure.sum())
    folds = Folds([terms.take(firm % _FOLDS == fold) for fold in range(_FOLDS)], at)
    for stiffness in STIFFNESS:
        precision = stiffness * roughness + 0.01 * np.eye(len(at))
        at, _ = penalised_mode(folds, precision, np.zeros(len(at)), folds.at, upper)
        score = folds.held_out(precision, upper)
        if score < best_score:
            break  # looser splines only follow the noise further
        best = at
        best_score = score
    return np.split(best[terms.years :], np.cumsum(sizes)[:-1])


def learn_shapes(
    risk: RiskSets,
    firm: Ints,
    names: Sequence[str],
    smooth: Collection[str],
    nonpositive: Collection[str],
) -> dict[str, Shape]:
    """Fit a spline for each `smooth` covariate whose values give at least three distinct knots.

    So that coefficients keep their meaning, each transformed covariate is scaled to the standard
    deviation of the original, and signed to correlate positively with it. The splines of
    `nonpositive` covariates never decrease. A covariate in which no effect is found gets no spline.
    """
    columns = dict(zip(names, risk.design.T[1:], strict=True))
    knots = {
        name: own for name in names if name in smooth and len(own := _knots(columns[name])) > 2
    }
    if not knots:
        return {}
    rows, weights = thinned(risk, _MOST_ROWS)
    blocks = [
        (
            np.clip((values[rows, None] - knots[name][:-1]) / np.diff(knots[name]), 0, 1)
            if name in knots
            else tamed(values)[rows, None] / tamed(values).std()
        )
        for name, values in columns.items()
    ]
    design = np.hstack(blocks)
    design -= design.mean(axis=0)
    terms = YearlyTerms.of(risk.take(rows), design, weights)
    found = _steps(
        terms,
        [block.shape[1] for block in blocks],
        [name in nonpositive for name in names],
        firm[rows],
    )
    shapes = {}
    for name, steps in zip(names, found, strict=True):
        if name in knots and np.abs(steps).max() > 1e-9:
            values = np.append(0.0, np.cumsum(steps))
            effect = np.interp(columns[name], knots[name], values)
            original = tamed(columns[name])
            factor = np.copysign(original.std() / effect.std(), np.cov(effect, original)[0, 1])
            shapes[name] = Shape(knots=tuple(knots[name]), values=tuple(factor * values))
    return shapes


def supported_floor(risk: RiskSets, firm: Ints, fitted: Posterior) -> float:
    """Compute a floor on default intensities, so that no PD is lower than the data can support.

    Over the first year ahead, d defaults in n years at risk suggest a rate of (d + 1/2) / n, by
    Jeffreys' prior. Order the rows from the safest up, and take the longest initial set whose
    fitted intensities are all at or below the rate that the set suggests. The floor is that rate
    less the set's mean fitted intensity. It is a rate per year, to be added to every row's
    intensity.
    """
    periods = min(risk.horizons, round(1 / risk.period_length))
    year = replace(
        risk,
        survived=np.minimum(risk.survived, periods),
        event=risk.event & (risk.survived < periods),
    )
    if not year.event.any():
        return 0.0
    months, starts = np.unique(risk.month, return_index=True)
    by_month = fitted.mean_curves(np.arange(periods) * risk.period_length, months.astype(float))
    logs = (
        rows @ own.T for rows, own in zip(np.split(risk.design, starts[1:]), by_month, strict=True)
    )
    intensity = np.concatenate([np.exp(own).mean(axis=1) for own in logs])
    order = np.argsort(intensity)
    exposure = (year.survived + year.event)[order] * risk.period_length
    years = np.cumsum(exposure)
    suggested = (np.cumsum(year.event[order]) + overlap(year, firm) / 2) / years
    predicted = np.cumsum(intensity[order] * exposure) / years
    last = np.flatnonzero(intensity[order] <= suggested).max(initial=0)
    return max(0.0, float(suggested[last] - predicted[last]))
