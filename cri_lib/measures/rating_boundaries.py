"""Boundaries between ratings that give each grade its smoothed default rate as its mean PD (the ratings addendum).

The misfit jumps whenever a boundary passes a PD, so it has no gradient. Tempered SMC searches instead: the
cloud starts uniform, and is carried to a density that is all but a point at the best boundaries.
"""

import numpy as np
import pandas as pd

from cri_lib.arrays import Floats
from cri_lib.measures.ratings import smoothed_rates
from cri_lib.tempering import Cloud, Move, cross

YEARS = 20
_SHARPNESS = 1e6  # log points for each unit of misfit, at the end
_PARTICLES = 500


class Population:
    """The mean of the distributions of PDs on several dates, each of which counts equally."""

    def __init__(self, pds: pd.Series, dates: pd.Series) -> None:
        order, weights = np.argsort(pds.to_numpy()), 1 / pds.groupby(dates).transform("size").to_numpy()
        self.pds, weights = pds.to_numpy()[order], weights[order] / weights.sum()
        self._mass, self._moment = (np.append(0, np.cumsum(terms)) for terms in (weights, weights * self.pds))

    def grades(self, bounds: Floats) -> tuple[Floats, Floats]:
        """Each grade's share of firms and mean PD, for bounds (..., 20). An empty grade has its midpoint."""
        edges = np.concatenate([np.zeros_like(bounds[..., :1]), bounds, np.ones_like(bounds[..., :1])], axis=-1)
        below = np.searchsorted(self.pds, edges, side="right")
        below[..., 0] = 0
        share, midpoint = np.diff(self._mass[below]), (edges[..., 1:] + edges[..., :-1]) / 2
        return share, np.divide(np.diff(self._moment[below]), share, out=midpoint, where=np.diff(below) > 0)

    def misfits(self, bounds: Floats, targets: Floats) -> Floats:
        """Each grade's squared relative error."""
        return (self.grades(bounds)[1] / targets - 1) ** 2


def year_ends(rows: pd.DataFrame) -> Population:
    """One-year PDs at the last twenty year ends, or on the last date if the rows have none."""
    rows = rows.dropna(subset="pd_12m")
    dates = np.unique(rows.loc[rows["date"].dt.is_year_end, "date"])[-YEARS:]
    rows = rows[rows["date"].isin(dates if len(dates) else [rows["date"].max()])]
    return Population(rows["pd_12m"], rows["date"])


class _Search:
    """A particle places each boundary, from 0 to 1, between the rates of the grades on its two sides."""

    def __init__(self, population: Population, targets: Floats) -> None:
        self.population, self.targets = population, targets

    def bounds(self, places: Floats) -> Floats:
        return self.targets[:-1] + places * np.diff(self.targets)

    def _misfits(self, places: Floats) -> Floats:
        return _SHARPNESS * self.population.misfits(self.bounds(places), self.targets)

    def evaluate(self, parameters: Floats) -> Cloud:
        return Cloud(parameters, -self._misfits(parameters[..., 0]).sum(axis=1), np.zeros(len(parameters)))

    def move(self, cloud: Cloud, power: float, rng: np.random.Generator) -> Move:
        # A boundary touches only its two grades, so every second one can be tried at once.
        places, rates = cloud.parameters[..., 0], []
        for parity in (0, 1, 0, 1):
            moving = np.arange(places.shape[1]) % 2 == parity
            tried = places + moving * 300 ** -rng.random(places.shape) * rng.standard_normal(places.shape)
            inside = (tried > 0) & (tried < 1)
            change = self._misfits(np.where(inside, tried, places)) - self._misfits(places)
            accepted = inside & (power * (change[:, 1:] + change[:, :-1]) < rng.exponential(size=places.shape))
            places = np.where(accepted, tried, places)
            rates.append(accepted[:, moving].mean())
        return Move(self.evaluate(places[..., None]), sum(rates) / 2, float(np.mean(rates)))


def fit_boundaries(population: Population, seed: int) -> Floats:
    """The 20 upper bounds, each between two smoothed rates, with the least sum of misfits that the cloud finds."""
    search, rng = _Search(population, smoothed_rates().to_numpy()), np.random.default_rng(seed)
    start = rng.random((_PARTICLES, len(search.targets) - 1, 1))
    cloud = search.evaluate(cross(search, search.evaluate(start), rng)[0])
    return search.bounds(cloud.parameters[np.argmax(cloud.gain), :, 0])
