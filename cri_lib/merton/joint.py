"""One delta for a whole sector, estimated with every firm's volatility and factor loading by tempered SMC.

The model is that of Duan and Wang (2017). The prior is uniform in delta, log sigma and each correlation. The first
cloud is drawn about the best fits at a few deltas, which leaves the tempering little way to go.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from cri_lib.arrays import Floats
from cri_lib.errors import InputError
from cri_lib.merton.likelihood import CLOCK, KEPT_ROWS, ROWS, first_sigma, maximise
from cri_lib.merton.observations import Observations
from cri_lib.merton.one_factor import Sector, fill_likelihoods, with_gradient
from cri_lib.periods import TRADING_DAYS_PER_YEAR
from cri_lib.tempering import Cloud, Move, Step, cross, metropolis
from cri_lib.threads import in_threads

MIN_RETURNS, MIN_FIRMS = 50, 3
_DELTAS = np.linspace(0, 1, 13) ** 1.5  # sigma changes fastest near zero
_FINE = np.linspace(0, 1, 1001)
_BOUNDS = (np.log(1e-4), np.log(10.0)), (-6.0, 6.0)


@dataclass(frozen=True)
class JointDelta:
    """Equally likely draws of `delta`, and the steps to them. `without_factor` maximises the sum of the firms' Eq. 36.

    `firms` has each one's mean `sigma` and `correlation` with the factor, and its `own_sigma` by Eq. 36 at that delta.
    """

    delta: Floats
    firms: pd.DataFrame
    steps: list[Step]
    without_factor: float


def sector_of(seen: Observations, month: int) -> tuple[Sector, list[str]]:
    """The firms with 50 daily returns in the year to a month's end, and their ids."""
    windows, found = seen.windows(12), []
    for row in np.flatnonzero(windows[:, 0] == month):
        valid = np.arange(windows[row, 1], windows[row, 3])
        days = seen.days[:, valid[seen.expires[valid] > month]]
        day = np.round(days[CLOCK] * TRADING_DAYS_PER_YEAR).astype(np.int64)
        if np.sum(np.diff(day) == 1) >= MIN_RETURNS and np.isfinite(_alone(days, _DELTAS[::6])).all():
            found.append((seen.months["firm_id"].iloc[row], days, day))
    if len(found) < MIN_FIRMS:
        raise InputError(
            f"A joint delta needs {MIN_FIRMS} firms with {MIN_RETURNS} daily returns in the year, and there are "
            f"{len(found)}. Add firms, or choose another date."
        )
    ids, each_days, each_day = zip(*found, strict=True)
    counts, first = np.array([len(day) for day in each_day]), min(day[0] for day in each_day)
    days, day = np.zeros((len(ids), KEPT_ROWS, counts.max())), np.zeros((len(ids), counts.max()), np.int64)
    for firm, count in enumerate(counts):
        days[firm, :, :count], day[firm, :count] = each_days[firm], each_day[firm] - first
    return Sector(days, counts, day), list(ids)


def _alone(days: Floats, deltas: Floats) -> Floats:
    """One firm's best sigma and log likelihood by Eq. 36, at each delta."""
    window, count = np.zeros((ROWS, days.shape[1])), days.shape[1]
    window[:KEPT_ROWS] = days
    return np.array([maximise(window, count, first_sigma(window, count, d), d, d, d)[::2] for d in deltas]).T


def _each_alone(sector: Sector, deltas: Floats) -> Floats:
    return np.stack(
        [_alone(days[:, :count], deltas) for days, count in zip(sector.days, sector.counts, strict=True)], 1
    )


def log_posterior(sector: Sector, firms: Floats, deltas: Floats) -> Floats:
    """Up to a constant, for particles' firm parameters (particles, firms, 2) and deltas."""
    values = np.empty(len(deltas))
    in_threads(fill_likelihoods, len(values), sector, np.ascontiguousarray(firms), deltas, values)
    return values - 2 * np.log(np.cosh(firms[..., 1])).sum(axis=1)


def _cost(flat: Floats, sector: Sector, delta: float) -> tuple[float, Floats]:
    """Minus `log_posterior`, and its gradient."""
    firms = flat.reshape(-1, 2)
    value, gradient = with_gradient(sector, firms, delta)
    gradient[:, 1] -= 2 * np.tanh(firms[:, 1])
    return 2 * np.log(np.cosh(firms[:, 1])).sum() - value, -gradient.ravel()


class _Bridge:
    """A particle is a column of standard normals. The last becomes delta, and the others the firms' errors."""

    def __init__(self, sector: Sector) -> None:
        self.sector, self.stride, fits = sector, 0.7, []
        at = np.column_stack([np.log(_each_alone(sector, _DELTAS[:1])[0]), np.full(len(sector.counts), 0.5)]).ravel()
        for delta in _DELTAS:
            limits = _BOUNDS * len(sector.counts)
            fits.append(minimize(_cost, at, (sector, delta), "L-BFGS-B", True, bounds=limits, tol=1e-8))
            at = fits[-1].x
        self.centre = PchipInterpolator(_DELTAS, [fit.x for fit in fits])
        heights = log_posterior(sector, self.centre(_FINE[5::10]).reshape(100, -1, 2), _FINE[5::10].copy())
        # Flatter than the profile, and never zero, so that no delta is ruled out.
        self.density = np.repeat(np.exp(0.6 * (heights - heights.max())) + 1e-4, 10)
        peak = float(_FINE[5::10][heights.argmax()])
        at = self.centre(peak)
        bend = np.array(
            [_cost(at + h, sector, peak)[1] - _cost(at - h, sector, peak)[1] for h in 0.01 * np.eye(len(at))]
        )
        sizes, directions = np.linalg.eigh((bend + bend.T) / 0.04)
        self.root = directions / np.sqrt(np.maximum(sizes, 4.0))

    def parameters(self, normals: Floats) -> tuple[Floats, Floats]:
        """The particles' firms and deltas."""
        deltas = np.interp(ndtr(normals[:, -1, 0]) * self.density.sum(), np.append(0, self.density.cumsum()), _FINE)
        return (self.centre(deltas) + normals[:, :-1, 0] @ self.root.T).reshape(len(deltas), -1, 2), deltas

    def evaluate(self, parameters: Floats) -> Cloud:
        firms, deltas = self.parameters(parameters)
        place = np.minimum(deltas * len(self.density), len(self.density) - 1).astype(int)
        start = np.log(self.density[place]) - 0.5 * np.sum(parameters[:, :-1, 0] ** 2, axis=1)
        return Cloud(parameters, log_posterior(self.sector, firms, deltas) - start, np.zeros(len(deltas)))

    def move(self, cloud: Cloud, power: float, rng: np.random.Generator) -> Move:
        """Mix in fresh noise, which keeps the starting density and so works in any number of dimensions."""
        stride, noise = self.stride, rng.standard_normal(cloud.parameters.shape)
        offered = np.sqrt(1 - stride**2) * cloud.parameters + stride * noise
        cloud, rate = metropolis(self, cloud, power, (offered, np.zeros(len(offered))), rng)
        self.stride = min(1.0, stride * np.exp(rate - 0.3))
        return Move(cloud, rate * stride, rate)


def joint_delta(sector: Sector, ids: list[str], particles: int, seed: int) -> JointDelta:
    """Temper from the approximation to the posterior."""
    with threadpool_limits(1, user_api="blas"):
        rng, bridge = np.random.default_rng(seed), _Bridge(sector)
        normals, steps = cross(bridge, bridge.evaluate(rng.standard_normal((particles, 2 * len(ids) + 1, 1))), rng)
        firms, deltas = bridge.parameters(normals)
    table = {
        "firm_id": ids,
        "sigma": np.exp(firms[..., 0]).mean(axis=0),
        "correlation": np.tanh(firms[..., 1]).mean(axis=0),
        "own_sigma": _each_alone(sector, deltas.mean(keepdims=True))[0, :, 0],
    }
    apart = _FINE[::20][_each_alone(sector, _FINE[::20])[1].sum(axis=0).argmax()]
    return JointDelta(deltas, pd.DataFrame(table), steps, float(apart))
