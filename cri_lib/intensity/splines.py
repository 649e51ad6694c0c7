"""Smooth effects, and the quick yearly likelihood on which they are learnt."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.special import ndtr

from cri_lib._support.arrays import Flags, Floats, Ints
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.posterior import Posterior
from cri_lib.intensity.prior import overlap, tamed

# A quick version of the forward intensity, for searches that need hundreds of fits.
#
# The log intensity in year b ahead is level(b) + fade(b) * x . slopes, with fade fixed. Its likelihood is concave.

FADE = 0.25  # a year


@dataclass(frozen=True)
class YearlyTerms:
    """`exposure` is the years that each row survived in each year ahead, and `event` whether it then had its event.

    Parameters are a level for each year ahead, then a slope for each column of `design`.
    """

    design: Floats
    exposure: Floats
    event: Flags
    period_length: float

    @classmethod
    def of(cls, risk: RiskSets, design: Floats, weights: Floats | float = 1.0) -> "YearlyTerms":
        """The outcomes of `risk` with other columns. Rows without an event may stand for several."""
        per_year = round(1 / risk.period_length)
        starts = np.arange(0, risk.horizons, per_year)
        exposure = np.clip(risk.survived[:, None] - starts, 0, per_year) * risk.period_length
        event = risk.event[:, None] & (risk.survived[:, None] // per_year == starts // per_year)
        return cls(design, exposure * np.reshape(weights, (-1, 1)), event, risk.period_length)

    @property
    def years(self) -> int:
        """How many levels there are."""
        return self.event.shape[1]

    @cached_property
    def _single(self) -> np.ndarray:
        return self.design.astype(np.float32)

    def take(self, rows: Flags | Ints | slice) -> "YearlyTerms":
        """The terms of some rows."""
        return YearlyTerms(self.design[rows], self.exposure[rows], self.event[rows], self.period_length)

    def _parts(self, parameters: Floats) -> tuple[float, Floats, Floats, Floats]:
        fade = np.exp(-FADE * np.arange(self.years))
        logs = parameters[: self.years] + np.outer(self.design @ parameters[self.years :], fade)
        intensity = np.exp(np.clip(logs, -40, 10))
        mean = intensity[self.event] * self.period_length
        expected = intensity * self.exposure
        return float(np.log(-np.expm1(-mean)).sum() - expected.sum()), expected, mean, fade

    def log_likelihood(self, parameters: Floats) -> float:
        """Report Eq. 12, with an intensity that is constant within each year ahead."""
        return self._parts(parameters)[0]

    def expanded(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, its gradient, and minus its Hessian."""
        value, bend, mean, fade = self._parts(parameters)
        slope, probability = -bend, -np.expm1(-mean)
        pull = mean * np.exp(-mean) / probability
        slope[self.event] += pull
        bend[self.event] += pull * (mean / probability - 1)
        years = self.years
        by_column = np.column_stack([slope @ fade, bend * fade]).T @ self.design
        gradient = np.concatenate([slope.sum(axis=0), by_column[0]])
        curvature = np.diag(np.concatenate([bend.sum(axis=0), np.zeros(self.design.shape[1])]))
        curvature[:years, years:] = by_column[1:]
        curvature[years:, :years] = curvature[:years, years:].T
        # Single precision is ample for Newton's steps, and a matrix times itself takes half the work.
        weighted = self._single * np.sqrt(bend @ fade**2, dtype=np.float32)[:, None]
        curvature[years:, years:] = weighted.T @ weighted
        return value, gradient, curvature


def peak_of_quadratic(curvature: Floats, linear: Floats, upper: Floats | None = None) -> Floats:
    """The maximum of linear . x - x' curvature x / 2, with x no higher than `upper`."""
    free = np.linalg.solve(curvature, linear)
    if upper is None or np.all(free <= upper):
        return free
    # The bounds' multipliers are a non-negative least-squares fit, which is smaller than the problem itself.
    bounded = np.flatnonzero(np.isfinite(upper))
    yielding = np.linalg.solve(curvature, np.eye(len(free))[:, bounded])
    root = cholesky(yielding[bounded])
    multipliers, _ = scipy.optimize.nnls(
        root, solve_triangular(root, (free - upper)[bounded], trans="T"), maxiter=100 * len(root)
    )
    peak = np.minimum(free - yielding @ multipliers, upper)
    held = bounded[multipliers > 0]
    peak[held] = upper[held]
    return peak


class Folds:
    """Terms in parts. Each part's expansion `at` the last parameters is kept, for `held_out` and the next search."""

    def __init__(self, parts: Sequence[YearlyTerms], at: Floats) -> None:
        self.parts = parts
        self.at = at
        self.expansions = [part.expanded(at) for part in parts]

    def log_likelihood(self, parameters: Floats) -> float:
        """Of all the parts."""
        return sum(part.log_likelihood(parameters) for part in self.parts)

    def expanded(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """As for `YearlyTerms`."""
        if parameters is not self.at:
            self.at = parameters
            self.expansions = [part.expanded(parameters) for part in self.parts]
        values, gradients, curvatures = zip(*self.expansions, strict=True)
        return sum(values), np.sum(gradients, axis=0), np.sum(curvatures, axis=0)

    def held_out(self, precision: Floats, upper: Floats) -> float:
        """The log likelihood of each part, one Newton step toward the fit to the others."""
        _, all_gradient, all_curvature = self.expanded(self.at)
        total = 0.0
        for part, (_, gradient, curvature) in zip(self.parts, self.expansions, strict=True):
            others = all_curvature - curvature
            linear = all_gradient - gradient + others @ self.at
            total += part.log_likelihood(peak_of_quadratic(others + precision, linear, upper))
        return total


def penalised_peak(
    terms: YearlyTerms | Folds, precision: Floats, centre: Floats, start: Floats, upper: Floats | None = None
) -> tuple[Floats, Floats]:
    """The best parameters under a normal prior, and the curvature of the log posterior there."""

    def penalty(parameters: Floats) -> float:
        return float((parameters - centre) @ precision @ (parameters - centre)) / 2

    at = start
    for _ in range(60):
        value, gradient, curvature = terms.expanded(at)
        step = peak_of_quadratic(curvature + precision, gradient + curvature @ at + precision @ centre, upper) - at
        if step @ (curvature + precision) @ step < 0.02:
            return at + step, curvature + precision
        while terms.log_likelihood(at + step) - penalty(at + step) < value - penalty(at) - 1e-9:
            step = step / 2
        at = at + step
    return at, curvature + precision


def thinned(risk: RiskSets, most: int) -> tuple[Ints, Floats]:
    """All rows with an event and about `most` of the others, always the same ones, and how many each stands for."""
    share = min(1.0, most / max(int(np.sum(~risk.event)), 1))
    rows = np.flatnonzero(risk.event | (np.random.default_rng(0).random(len(risk.event)) < share))
    return rows, np.where(risk.event[rows], 1.0, 1 / share)


# Smooth effects: each covariate is bent by a learnt curve before its coefficient multiplies it.
#
# A shape is a penalised spline on the covariate's ranks, shared by all horizons. The model is then linear in the bent
# covariates, so its sampler, term structure and spreads apply unchanged.

RANKS = ndtr(np.linspace(-2.4, 2.4, 13))  # closer together in the tails, where the defaults are
STIFFNESS = np.geomspace(3000, 3, 7)
_SHRINKAGE = 0.1  # of the penalty on a shape's slopes, beside that on its bends
_FOLDS, _MOST_ROWS = 5, 60_000


class Shape(BaseModel):
    """Straight lines between `values` at `knots`, and level beyond them."""

    model_config = ConfigDict(frozen=True)

    knots: tuple[FiniteFloat, ...] = Field(min_length=2)
    values: tuple[FiniteFloat, ...]

    @model_validator(mode="after")
    def _is_a_function(self) -> Self:
        if len(self.values) != len(self.knots) or np.any(np.diff(self.knots) <= 0):
            raise ValueError("a shape needs rising knots and a value at each")
        return self

    def __call__(self, covariate: Floats) -> Floats:
        """The bent covariate. Zero stays zero, so one that does not apply to a firm still adds nothing."""
        return np.interp(covariate, self.knots, self.values) - np.interp(0.0, self.knots, self.values)


def bent(design: Floats, names: Sequence[str], shapes: Mapping[str, Shape]) -> Floats:
    """A design, whose columns are ones and then `names`, with the shapes applied."""
    design = design.copy() if shapes else design
    for name, shape in shapes.items():
        design[:, 1 + names.index(name)] = shape(design[:, 1 + names.index(name)])
    return design


def _knots(values: Floats) -> Floats:
    return np.unique(np.quantile(values[values != 0], RANKS))


def _steps(terms: YearlyTerms, sizes: Sequence[int], signed: Sequence[bool], firm: Ints) -> list[Floats]:
    """Each covariate's rises from knot to knot, loosened for as long as that predicts held-out firms better."""
    differences = [np.diff(np.eye(size), axis=0) for size in sizes]
    bends = [d.T @ d + _SHRINKAGE * np.eye(d.shape[1]) * (len(d) > 0) for d in differences]
    roughness = block_diag(np.zeros((terms.years, terms.years)), *bends)
    upper = np.concatenate([np.full(terms.years, np.inf), np.repeat(np.where(signed, 0, np.inf), sizes)])
    at: Floats = np.zeros(len(upper))
    best = at
    best_score = -np.inf
    at[: terms.years] = np.log(terms.event.sum() / terms.exposure.sum())
    folds = Folds([terms.take(firm % _FOLDS == fold) for fold in range(_FOLDS)], at)
    for stiffness in STIFFNESS:
        precision = stiffness * roughness + 0.01 * np.eye(len(at))
        at, _ = penalised_peak(folds, precision, np.zeros(len(at)), folds.at, upper)
        score = folds.held_out(precision, upper)
        if score < best_score:
            break  # looser splines only follow the noise further
        best = at
        best_score = score
    return np.split(best[terms.years :], np.cumsum(sizes)[:-1])


def learn_shapes(
    risk: RiskSets, firm: Ints, names: Sequence[str], smooth: Collection[str], nonpositive: Collection[str]
) -> dict[str, Shape]:
    """A shape for each `smooth` covariate that has three values or more. Those of `nonpositive` ones never fall.

    Each is scaled to its covariate's deviation and to rise with it on the whole, so that coefficients keep their
    meaning. A covariate in which no effect is found is left straight.
    """
    columns = dict(zip(names, risk.design.T[1:], strict=True))
    knots = {name: own for name in names if name in smooth and len(own := _knots(columns[name])) > 2}
    if not knots:
        return {}
    rows, weights = thinned(risk, _MOST_ROWS)
    blocks = [
        np.clip((values[rows, None] - knots[name][:-1]) / np.diff(knots[name]), 0, 1)
        if name in knots
        else tamed(values)[rows, None] / tamed(values).std()
        for name, values in columns.items()
    ]
    design = np.hstack(blocks)
    design -= design.mean(axis=0)
    terms = YearlyTerms.of(risk.take(rows), design, weights)
    found = _steps(terms, [block.shape[1] for block in blocks], [name in nonpositive for name in names], firm[rows])
    shapes = {}
    for name, steps in zip(names, found, strict=True):
        if name in knots and np.abs(steps).max() > 1e-9:
            values = np.append(0.0, np.cumsum(steps))
            effect = np.interp(columns[name], knots[name], values)
            straight = tamed(columns[name])
            factor = np.copysign(straight.std() / effect.std(), np.cov(effect, straight)[0, 1])
            shapes[name] = Shape(knots=tuple(knots[name]), values=tuple(factor * values))
    return shapes


def supported_floor(risk: RiskSets, firm: Ints, fitted: Posterior) -> float:
    """The intensity a year to add to every row's, so that the safest are no safer than their number can show.

    Over the first year ahead, d events in n years at risk suggest a rate of (d + 1/2) / n, by Jeffreys' prior. Take
    the most rows, from the safest up, that the model puts wholly under their own such rate. The floor is the gap.
    """
    periods = min(risk.horizons, round(1 / risk.period_length))
    year = replace(risk, survived=np.minimum(risk.survived, periods), event=risk.event & (risk.survived < periods))
    if not year.event.any():
        return 0.0
    months, starts = np.unique(risk.month, return_index=True)
    by_month = fitted.mean_curves(np.arange(periods) * risk.period_length, months.astype(float))
    logs = (rows @ own.T for rows, own in zip(np.split(risk.design, starts[1:]), by_month, strict=True))
    intensity = np.concatenate([np.exp(own).mean(axis=1) for own in logs])
    order = np.argsort(intensity)
    exposure = (year.survived + year.event)[order] * risk.period_length
    years = np.cumsum(exposure)
    suggested = (np.cumsum(year.event[order]) + overlap(year, firm) / 2) / years
    predicted = np.cumsum(intensity[order] * exposure) / years
    last = np.flatnonzero(intensity[order] <= suggested).max(initial=0)
    return max(0.0, float(suggested[last] - predicted[last]))
