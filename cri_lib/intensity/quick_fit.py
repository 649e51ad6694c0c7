"""A simplified forward-intensity model, for searches that need hundreds of fits.

The intensity is constant within each year ahead, and its log in year b is

    level(b) + exp(-FADE * b) * x . slopes.

With `FADE` fixed, the log likelihood is concave, so Newton's method finds its maximum in a few
steps. Automatic selection and the splines of smooth effects are fitted with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import cholesky, solve_triangular

from cri_lib._support.arrays import Flags, Floats, Ints
from cri_lib.intensity.outcomes import RiskSets

FADE = 0.25  # the rate per year at which the slopes decay with the horizon


@dataclass(frozen=True)
class YearlyTerms:
    """The data of the simplified likelihood.

    `exposure` (years ahead, rows) is the time in years that each row survived within each year
    ahead, and `event` flags the year in which it had its event. A vector of parameters holds a
    level for each year ahead, then a slope for each column of `design`.
    """

    design: Floats
    exposure: Floats
    event: Flags
    period_length: float

    @classmethod
    def of(cls, risk: RiskSets, design: Floats, weights: Floats | float = 1.0) -> "YearlyTerms":
        """Combine the outcomes in `risk` with another design matrix.

        In a subsample, `weights` says how many rows each row without an event represents.
        """
        per_year = round(1 / risk.period_length)
        starts = np.arange(0, risk.horizons, per_year)[:, None]
        exposure = np.clip(risk.survived - starts, 0, per_year) * risk.period_length
        event = risk.event & (risk.survived // per_year == starts // per_year)
        return cls(design, exposure * weights, event, risk.period_length)

    @property
    def years(self) -> int:
        """The number of years ahead, each of which has its own level."""
        return len(self.event)

    @cached_property
    def _single(self) -> np.ndarray:
        return self.design.astype(np.float32)

    def take(self, rows: Flags) -> "YearlyTerms":
        """Select some of the rows."""
        outcomes = self.exposure.compress(rows, axis=1), self.event.compress(rows, axis=1)
        return YearlyTerms(self.design[rows], *outcomes, self.period_length)

    def _parts(self, parameters: Floats) -> tuple[float, Floats, Floats, Floats]:
        fade = np.exp(-FADE * np.arange(self.years))
        logs = np.outer(fade, self.design @ parameters[self.years :])
        logs += parameters[: self.years, None]
        intensity = np.exp(logs.clip(-40, 10, out=logs), out=logs)
        mean = intensity[self.event] * self.period_length
        expected = np.multiply(intensity, self.exposure, out=intensity)
        return float(np.log(-np.expm1(-mean)).sum() - expected.sum()), expected, mean, fade

    def log_likelihood(self, parameters: Floats) -> float:
        """Evaluate report Eq. 12, with an intensity that is constant within each year ahead."""
        return self._parts(parameters)[0]

    def expanded(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """Compute the log likelihood, its gradient, and minus its Hessian."""
        value, concavity, mean, fade = self._parts(parameters)
        slope, probability = -concavity, -np.expm1(-mean)
        pull = mean * np.exp(-mean) / probability
        slope[self.event] += pull
        concavity[self.event] += pull * (mean / probability - 1)
        years = self.years
        by_column = np.vstack([fade @ slope, fade[:, None] * concavity]) @ self.design
        gradient = np.concatenate([slope.sum(axis=1), by_column[0]])
        curvature = np.diag(np.concatenate([concavity.sum(axis=1), np.zeros(self.design.shape[1])]))
        curvature[:years, years:] = by_column[1:]
        curvature[years:, :years] = curvature[:years, years:].T
        # Single precision is ample for Newton's steps, and the symmetric product halves the work.
        weighted = self._single * np.sqrt(fade**2 @ concavity, dtype=np.float32)[:, None]
        curvature[years:, years:] = weighted.T @ weighted
        return value, gradient, curvature


def peak_of_quadratic(curvature: Floats, linear: Floats, upper: Floats | None = None) -> Floats:
    """Find the x that maximises linear . x - x' curvature x / 2, subject to x <= `upper`."""
    free = np.linalg.solve(curvature, linear)
    if upper is None or np.all(free <= upper):
        return free
    # The bounds' Lagrange multipliers solve a smaller problem, by non-negative least squares.
    bounded = np.flatnonzero(np.isfinite(upper))
    yielding = np.linalg.solve(curvature, np.eye(len(free))[:, bounded])
    root = cholesky(yielding[bounded])
    multipliers, _ = scipy.optimize.nnls(
        root, solve_triangular(root, (free - upper)[bounded], trans="T"), maxiter=100 * len(root)
    )
    best = np.minimum(free - yielding @ multipliers, upper)
    held = bounded[multipliers > 0]
    best[held] = upper[held]
    return best


class Folds:
    """The likelihood's data, split into folds for cross-validation.

    Each fold's value, gradient and curvature at the latest parameters, `at`, are cached for
    `held_out` and for the next optimisation.
    """

    def __init__(self, parts: Sequence[YearlyTerms], at: Floats) -> None:
        self.parts = parts
        self.at = at
        self.expansions = [part.expanded(at) for part in parts]

    def log_likelihood(self, parameters: Floats) -> float:
        """Add up the log likelihood of all folds."""
        return sum(part.log_likelihood(parameters) for part in self.parts)

    def expanded(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """Compute the log likelihood, its gradient and minus its Hessian, over all folds."""
        if parameters is not self.at:
            self.at = parameters
            self.expansions = [part.expanded(parameters) for part in self.parts]
        values, gradients, curvatures = zip(*self.expansions, strict=True)
        return sum(values), np.sum(gradients, axis=0), np.sum(curvatures, axis=0)

    def held_out(self, precision: Floats, upper: Floats) -> float:
        """Approximate the cross-validated log likelihood.

        Each fold is scored at the parameters one Newton step from `at` toward the fit to the other
        folds.
        """
        _, all_gradient, all_curvature = self.expanded(self.at)
        total = 0.0
        for part, (_, gradient, curvature) in zip(self.parts, self.expansions, strict=True):
            others = all_curvature - curvature
            linear = all_gradient - gradient + others @ self.at
            total += part.log_likelihood(peak_of_quadratic(others + precision, linear, upper))
        return total


def penalised_mode(
    terms: YearlyTerms | Folds,
    precision: Floats,
    centre: Floats,
    start: Floats,
    upper: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Find the posterior mode under a normal prior, by Newton's method with step halving.

    The prior has the mean `centre` and the given `precision` matrix. Returns the mode, and the
    curvature (minus the Hessian) of the log posterior there.
    """

    def penalty(parameters: Floats) -> float:
        return float((parameters - centre) @ precision @ (parameters - centre)) / 2

    at = start
    for _ in range(60):
        value, gradient, curvature = terms.expanded(at)
        linear = gradient + curvature @ at + precision @ centre
        step = peak_of_quadratic(curvature + precision, linear, upper) - at
        if step @ (curvature + precision) @ step < 0.02:
            return at + step, curvature + precision
        while terms.log_likelihood(at + step) - penalty(at + step) < value - penalty(at) - 1e-9:
            step = step / 2
        at = at + step
    return at, curvature + precision


def thinned(risk: RiskSets, most: int) -> tuple[Ints, Floats]:
    """Subsample the rows: all that have an event, and about `most` of the others.

    The draw is the same every time. Returns the rows, and how many rows each one represents.
    """
    share = min(1.0, most / max(int(np.sum(~risk.event)), 1))
    rows = np.flatnonzero(risk.event | (np.random.default_rng(0).random(len(risk.event)) < share))
    return rows, np.where(risk.event[rows], 1.0, 1 / share)
