"""The densities from which a sampler draws its first particles, and the task that it is given.

The report's flat prior is improper and cannot be sampled. So here the log of each decay time d is
uniform between bounds, and each curve's weights (its linear parameters) have wide normal priors.
Parameters that break a constraint have density zero.

A sampler can also restart from a normal density fitted to earlier particles, which the report calls
re-initialisation (1.3.3). `Prior` represents both kinds of density.
"""

from dataclasses import dataclass

import numpy as np

from cri_lib._support.arrays import Floats, Ints, columns_in
from cri_lib.intensity.curves import LOG_DECAY
from cri_lib.intensity.form import LOG_DECAY_BOUNDS, Form, allowed
from cri_lib.intensity.outcomes import RiskSets

RATE_DEVIATION = 5.0  # per year; at that rate, 3/4 of a break is done within five months
_TAIL = 0.01  # of a covariate's values at each end, which do not count toward its scale
_AMPLE_EVENTS = 20  # with this many events, a curve is not shrunk


@dataclass(frozen=True)
class Prior:
    """A truncated normal density under which the curves are independent.

    Within the constraints, a curve's parameters x have the log density shift . x - x' precision x /
    2, up to a constant.
    """

    form: Form
    precision: Floats
    shift: Floats

    def log_density(self, parameters: Floats) -> Floats:
        """Compute each particle's log density, up to a constant."""
        pull = self.shift - 0.5 * np.einsum("jab,kjb->kja", self.precision, parameters)
        return np.where(
            allowed(parameters, self.form).all(axis=1),
            np.sum(pull * parameters, axis=(1, 2)),
            -np.inf,
        )

    def toward(self, other: "Prior", power: float) -> "Prior":
        """Return the geometric mixture that is this density at power 0 and the `other` at 1."""
        precision = (1 - power) * self.precision + power * other.precision
        return Prior(self.form, precision, (1 - power) * self.shift + power * other.shift)

    def draw(self, particles: int, rng: np.random.Generator) -> Floats:
        """Draw particles exactly, redrawing each curve until it meets the constraints."""
        flat = np.diagonal(self.precision, axis1=1, axis2=2) == 0
        covariance = np.linalg.inv(self.precision + flat[..., None] * np.eye(4))
        mean = np.einsum("jab,jb->ja", covariance, self.shift)
        root = np.linalg.cholesky(covariance)
        parameters = np.empty((particles, *mean.shape))
        wanted = np.ones(parameters.shape[:2], dtype=bool)
        while wanted.any():
            unfinished = np.flatnonzero(wanted.any(axis=1))
            fresh = mean + np.einsum(
                "jab,kjb->kja", root, rng.standard_normal((len(unfinished), *mean.shape))
            )
            fresh = (
                np.where(flat, rng.uniform(*LOG_DECAY_BOUNDS, fresh.shape), fresh) * self.form.free
            )
            parameters[wanted] = fresh[wanted[unfinished]]
            wanted[unfinished] = ~allowed(parameters[unfinished], self.form)
        return parameters


def tamed(values: Floats) -> Floats:
    """Winsorise a covariate at 1% in each tail, for the purpose of measuring its scale.

    The tails are found among the values that differ from the median, so that a rare dummy keeps its
    ones.
    """
    ordered = np.sort(values)
    median = (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
    others = ordered[ordered != median]
    if not len(others):
        return values
    outer = int(np.ceil(_TAIL * (len(others) - 1)))
    low = min(median, others[outer])
    high = max(median, others[-1 - outer])
    return np.asarray(np.clip(values, low, high))


def overlap(risk: RiskSets, firm: Ints) -> float:
    """Compute the average number of rows in which one event appears."""
    return float(risk.event.sum() / len(np.unique(firm[risk.event])))


def shrinkage(risk: RiskSets, firm: Ints) -> Floats:
    """Compute each column's extra prior precision, which shrinks poorly informed curves to zero.

    A covariate is informed by the events among rows where it departs from its median. With no such
    event, the prior expects a typical departure to move the log intensity by about one. The
    precision falls linearly to zero at `_AMPLE_EVENTS` events.
    """
    precision = np.zeros(risk.design.shape[1])
    for j, values in enumerate(columns_in(risk.design[:, 1:]), 1):
        median = np.median(values)
        events = len(np.unique(firm[risk.event & (values != median)]))
        if events < _AMPLE_EVENTS:
            departure = tamed(values)[values != median] - median
            precision[j] = (1 - events / _AMPLE_EVENTS) * np.mean(departure**2)
    return precision


def wide_prior(form: Form, deviation: Floats) -> Prior:
    """Build the prior, given the standard `deviation` of the weights for each design column.

    A break's jump gets the standard deviation of the column that it acts on.
    """
    deviations = np.full(len(form.sign), RATE_DEVIATION)
    of_columns = np.concatenate([deviation, deviation[form.breaks.column]])
    deviations[: len(of_columns)] = of_columns
    diagonal = form.free * (np.arange(4) != LOG_DECAY) / deviations[:, None] ** 2
    return Prior(form, diagonal[..., None] * np.eye(4), np.zeros(diagonal.shape))


def curve_moments(parameters: Floats) -> tuple[Floats, Floats]:
    """Compute the particles' mean (curves, 4), and an invertible covariance (curves, 4, 4)."""
    mean = parameters.mean(axis=0)
    centred = parameters - mean
    return mean, np.einsum("kja,kjb->jab", centred, centred) / len(parameters) + 1e-14 * np.eye(4)


def fitted_normal(form: Form, parameters: Floats) -> Prior:
    """Fit a normal density to equally weighted particles, one curve at a time."""
    mean, covariance = curve_moments(parameters)
    precision = np.linalg.inv(covariance) * form.free[:, :, None] * form.free[:, None, :]
    return Prior(form, precision, np.einsum("jab,jb->ja", precision, mean))


@dataclass(frozen=True)
class Task:
    """A sampler's job: to estimate the pseudo-posterior (Eq. 17) after each of `periods`.

    Attributes:
        risk: The risk sets, in order of month.
        prior: The prior of the curves' parameters.
        periods: The periods to estimate at. All rows up to the first of them are added at once.
        particles: The number of particles wanted.
        label: The text of the progress bar.
        earlier: Equally weighted particles of an earlier fit, to re-initialise from.
        on_mode: For a model with breaks, particles around the highest mode of the posterior of all
            the rows. The sampler must end at that mode.
    """

    risk: RiskSets
    prior: Prior
    periods: Ints
    particles: int
    label: str = ""
    earlier: Floats | None = None
    on_mode: Floats | None = None

    def start(self) -> Prior:
        """Return the density from which the first particles are drawn."""
        return self.prior if self.earlier is None else fitted_normal(self.prior.form, self.earlier)
