"""The ready model's covariates and its stored coefficients.

The ready model is a forward-intensity model with yearly periods. It has five covariates that are
computed from one date's market cap and accounts (`LEVELS`), and four that are changes over a year
(`CHANGES`). The covariates are spline-transformed before they enter the log intensity. The
coefficients ship with the library, and `cri_lib.cases.ready_model` fits them.
"""

from functools import cache
from typing import ClassVar

import numpy as np
import pandas as pd
from pydantic import BaseModel

from cri_lib._support.arrays import Floats, Ints, at_rows, day_number, latest_rows, month_number
from cri_lib._support.storage import ROOT, Stored
from cri_lib.intensity.cumulative import cumulative_pd
from cri_lib.intensity.shapes import Shape, with_splines
from cri_lib.reference import DEFAULT, OTHER_EXIT, market_levels

FILE = ROOT / "data" / "ready_model.json"
YEARS = 5
SMALLEST_ASSETS = 1e6  # dollars; smaller amounts were usually given in thousands by mistake
LABELS = {
    "cushion": "Market cap over liabilities",
    "liquidity": "Current ratio",
    "profitability": "Net income over assets",
    "size": "Market cap over the median firm's",
    "market_to_book": "Market over book value",
    "cushion_change": "A year's change in cap over liabilities",
    "liquidity_change": "A year's change in the current ratio",
    "profitability_change": "A year's change in income over assets",
    "cap_change": "A year's change in market cap",
}
LEVELS = list(LABELS)[:5]
CHANGES = list(LABELS)[5:]
_SLACK = 92  # days by which last year's row may miss its anniversary


class Intensity(BaseModel):
    """The fitted parameters of one intensity, that of default or that of other exit.

    Attributes:
        coefficients: One row for each year ahead, with the intercept first.
        shapes: The spline transform of each covariate, by name.
    """

    coefficients: list[list[float]]
    shapes: dict[str, Shape]


class ReadyModel(Stored):
    """The fitted ready model, as it is stored in its JSON file.

    Attributes:
        intensities: The parameters for default and for other exit.
        floor: A constant that is added to every default intensity, per year.
        ranges: The lowest and highest value of each covariate for which a PD is given.
        medians: The median of each covariate, which together define the typical firm.
        firms: The number of firms in the estimation sample.
        bankruptcies: The number of bankruptcies in the estimation sample.
    """

    FORMAT: ClassVar[str] = "cri-ready"
    REMEDY: ClassVar[str] = "Install cri-book again."

    intensities: dict[str, Intensity]
    floor: float
    ranges: dict[str, tuple[float, float]]
    medians: dict[str, float]
    firms: int
    bankruptcies: int

    def design(self, covariates: pd.DataFrame, kind: str = DEFAULT) -> Floats:
        """Build an intensity's design matrix: ones, then the spline-transformed covariates."""
        values = np.column_stack([np.ones(len(covariates)), covariates[list(LABELS)]])
        return with_splines(values, list(LABELS), self.intensities[kind].shapes)

    def coefficients(self, kind: str = DEFAULT) -> Floats:
        """Return an intensity's coefficients, with shape (years ahead, design columns)."""
        return np.array(self.intensities[kind].coefficients)

    def pds(self, covariates: pd.DataFrame) -> Floats:
        """Compute cumulative PDs, with one column for each horizon from one to five years."""
        curves = self.coefficients(), self.coefficients(OTHER_EXIT)
        for_exits = self.design(covariates, OTHER_EXIT)
        return cumulative_pd(
            self.design(covariates), *curves, 1.0, np.arange(1, YEARS + 1), for_exits, self.floor
        )

    def effects(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """Compute the factor by which each covariate multiplies next year's default intensity.

        The factor is 1 where the covariate equals its median.
        """
        gaps = self.design(covariates) - self.design(pd.DataFrame([self.medians]))
        return pd.DataFrame(
            np.exp(gaps * self.coefficients()[0])[:, 1:], covariates.index, list(LABELS)
        )


@cache
def shipped() -> ReadyModel:
    """Load the ready model that comes with the library."""
    return ReadyModel.read(FILE)


def market_level(dates: pd.Series) -> Floats:
    """Return the median US listed firm's market cap at the latest year end, in dollars.

    A year that the reference table lacks is extrapolated with the table's average growth rate.
    """
    logs = np.log(market_levels())
    year = (month_number(dates + pd.Timedelta(days=4)) // 12) + 1969
    known = logs.index[np.maximum(logs.index.searchsorted(year, side="right") - 1, 0)]
    growth = np.polyfit(logs.index, logs, 1)[0]
    return np.asarray(np.exp(logs[known].to_numpy() + growth * (year - known.to_numpy())))


def year_before(firms: pd.Series, dates: pd.Series, usable: np.ndarray) -> Ints:
    """Find, for each row, the same firm's `usable` row that is nearest to one year earlier.

    The result is that row's position, or -1 if none lies within 92 days of the anniversary.
    """
    firm = pd.factorize(firms)[0]
    offered = np.append(np.flatnonzero(usable), -1)
    day = day_number(dates)
    # The nearest row after the anniversary is the nearest before it when time runs backward.
    before, after = (
        offered[latest_rows(firm[usable], sign * day[usable], firm, sign * (day - 365), _SLACK)]
        for sign in (1, -1)
    )
    gap_before, gap_after = (
        np.where(rows < 0, np.inf, abs(day - 365 - day[rows])) for rows in (before, after)
    )
    return np.where(gap_before <= gap_after, before, after)


def levels_of(accounts: pd.DataFrame) -> pd.DataFrame:
    """Compute the `LEVELS` covariates and the log market `cap` from the six input amounts.

    A value is NaN or infinite if an amount that it needs is missing or invalid.
    """
    cap = accounts["market_cap"]
    debt = accounts["total_liabilities"]
    with np.errstate(all="ignore"):
        columns = {
            "cushion": np.log(cap / debt),
            "liquidity": np.log(accounts["current_assets"] / accounts["current_liabilities"]),
            "profitability": accounts["net_income"] / accounts["total_assets"],
            "size": np.log(cap / market_level(accounts["date"])),
            "market_to_book": np.log((cap + debt) / accounts["total_assets"]),
            "cap": np.log(cap),
        }
    return pd.DataFrame(columns)


def with_changes(levels: pd.DataFrame, earlier: Ints) -> pd.DataFrame:
    """Add the one-year changes to the levels, giving all the model's covariates.

    `earlier` is the result of `year_before`. A row without an earlier row gets changes of zero.
    """
    changes = {}
    for name in CHANGES:
        values = levels[name.removesuffix("_change")]
        changes[name] = (values - at_rows(values, earlier)).where(earlier >= 0, 0.0)
    return levels.assign(**changes)[list(LABELS)]
