"""Standard errors of the fitted curves, from a sandwich covariance clustered by firm.

A firm's rows overlap, so one default enters the pseudo-likelihood at every horizon, and the spread
of the particles understates the uncertainty. The particles still show in which ways each curve can
vary. So a few principal components of each curve across the particles are taken as its
"directions".

The log intensity is linear in the coefficients of those directions, and their estimate has the
covariance H^-1 M H^-1. H is the exact Hessian. M is the sum of outer products of the scores, after
these are summed by firm. Firms are assumed to be independent, given their covariates.
"""

from dataclasses import dataclass

import numpy as np

from cri_lib._support.arrays import Floats, Ints
from cri_lib.intensity.breaks import Transitions, shifts, with_shifts
from cri_lib.intensity.curves import curves
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.smc.quadratic import Expansion, row_slopes

_MOST_PARTICLES = 100
_BREAK_DIRECTIONS = 8  # for its jump and its rates together
_SMALLEST_DIRECTION = 1e-4  # as a share of its curve's first
_MOST_MONTHS = 40  # at which a break's directions are found


@dataclass(frozen=True)
class Sandwich:
    """A sandwich covariance, in terms of a few directions in which the curves can vary.

    Attributes:
        term: The term that each direction belongs to. The terms are the columns of the design,
            followed by the breaks.
        mixtures: Of the shape (particles, directions). Each column combines the `thinned`
            particles' deviations from their mean into one direction.
        root: A matrix that, times its transpose, gives the covariance of the directions.
    """

    term: Ints
    mixtures: Floats
    root: Floats

    def errors(
        self, parameters: Floats, breaks: Transitions, times: Floats, month: float
    ) -> Floats:
        """Split the error of one month's coefficients into independent components.

        The result has the shape (directions, times, columns). Each component is one standard
        deviation in size, so their squares sum to the variance.
        """
        directions = _directions(
            self.term, self.mixtures, _terms(parameters, breaks, times, np.array([month]))
        )[0]
        acts_on = np.eye(breaks.columns)[_columns(self.term, breaks)]
        return np.einsum("ha,aj,ar->rhj", directions, acts_on, self.root, optimize=True)


def thinned(parameters: Floats) -> Floats:
    """Select the evenly spaced particles from which the directions are made."""
    return parameters[:: -(-len(parameters) // _MOST_PARTICLES)]


def _columns(term: Ints, breaks: Transitions) -> Ints:
    return np.concatenate([np.arange(breaks.columns), breaks.column])[term]


def _terms(
    parameters: Floats, breaks: Transitions, times: Floats, months: Floats | Ints
) -> list[Floats]:
    """Compute each term's deviations from the particles' mean, as (particles, months, times).

    A term that does not depend on the month has a month axis of length one.
    """
    values = curves(thinned(parameters), times)
    terms = [
        *np.moveaxis(values[:, None, :, : breaks.columns], -1, 0),
        *shifts(values, breaks, months).swapaxes(0, 1),
    ]
    return [term - term.mean(axis=0) for term in terms]


def _directions(term: Ints, mixtures: Floats, terms: list[Floats]) -> Floats:
    """Evaluate the directions, as (months, times, directions)."""
    directions = np.empty((*terms[-1].shape[1:], len(term)))
    for j, deviations in enumerate(terms):
        directions[..., term == j] = np.tensordot(deviations, mixtures[:, term == j], (0, 0))
    return directions


def _leading(deviations: Floats, most: int) -> Floats:
    """Find the mixtures for a term's first principal components, scaled to a mean square of 1."""
    flat = deviations[:, :: -(-deviations.shape[1] // _MOST_MONTHS)].reshape(len(deviations), -1)
    mixtures, sizes, _ = np.linalg.svd(flat, full_matrices=False)
    count = min(most, int(np.sum(sizes > _SMALLEST_DIRECTION * sizes[0])))
    return mixtures[:, :count] / sizes[:count] * np.sqrt(flat.shape[1])


def sandwich_of(
    risk: RiskSets,
    firm: Ints,
    prior: Prior,
    prior_scores: Floats,
    parameters: Floats,
    at_mean: Expansion,
) -> Sandwich:
    """Compute the sandwich covariance at the curves about which `at_mean` was expanded.

    `prior_scores` is, for each column, the variance of the prior's contribution to the score.
    """
    form = prior.form
    breaks = prior.form.breaks
    months, starts = np.unique(risk.month, return_index=True)
    terms = _terms(parameters, breaks, form.times, months)
    most = [*form.free[: breaks.columns].sum(axis=1), *[_BREAK_DIRECTIONS] * len(breaks.column)]
    leading = [_leading(deviations, count) for deviations, count in zip(terms, most, strict=True)]
    term = np.repeat(np.arange(len(terms)), [own.shape[1] for own in leading])
    mixtures = np.hstack(leading).astype(np.float32).astype(float)
    column = _columns(term, breaks)
    by_month = np.broadcast_to(
        _directions(term, mixtures, terms), (len(months), risk.horizons, len(term))
    )

    # The prior enters both H and M, so a direction that no event informs keeps the prior's spread.
    hessian = np.diag(prior.precision[column].max(axis=(1, 2)))
    scores = np.zeros((firm.max() + 1, len(term)))
    around = at_mean.around
    fitted = with_shifts(around.mean(axis=0), shifts(around, breaks, months).mean(axis=0), breaks)
    for directions, coefficients, curvature, rows in zip(
        by_month, fitted, at_mean.curvature, map(slice, starts, [*starts[1:], None]), strict=True
    ):
        slope = row_slopes(risk.take(rows), coefficients)
        scores[firm[rows]] += slope @ directions * risk.design[rows][:, column]
        hessian += np.einsum(
            "ha,abh,hb->ab", directions, curvature[np.ix_(column, column)], directions
        )
    variances, axes = np.linalg.eigh(scores.T @ scores + np.diag(prior_scores[column]))
    root = np.linalg.solve(hessian, axes * np.sqrt(np.maximum(variances, 0)))
    return Sandwich(term, mixtures, root.astype(np.float32).astype(float))
