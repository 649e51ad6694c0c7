"""Compute each firm's raw measures, before averaging and winsorisation (report 2.1 and 3.1).

The measures are DTD, the two liquidity ratios, net income over assets, market cap, market-to-book
and idiosyncratic volatility. They can be taken at month ends or on any other day.
"""

from collections.abc import Iterator
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support.arrays import (
    Floats,
    Ints,
    at_rows,
    consecutive,
    latest_values,
    month_end,
    month_number,
)
from cri_lib.covariates.history import MIN_OBSERVATIONS
from cri_lib.covariates.sigma import idiosyncratic_volatility
from cri_lib.merton.from_tables import Distances
from cri_lib.reference import FINANCIAL
from cri_lib.treatment.cleaned import Cleaned, last_trading_days, macro_values
from cri_lib.treatment.statements import in_force

OWN_VALID_DAYS = 366


def log_ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Return the log of a ratio: -inf if the numerator is not positive, +inf if divided by zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.maximum(numerator, 0) / denominator)


def labelled(cleaned: Cleaned, firm: Ints, dates: Any) -> pd.DataFrame:
    """Build a labelled row for each firm and date, with the `age` in months since first priced."""
    own = cleaned.firms.loc[firm]
    return (
        own[["firm_id", "economy", "group"]]
        .reset_index(names="firm")
        .assign(
            date=np.asarray(dates),
            age=month_number(dates) - month_number(own["start"]),
            financial=lambda rows: cleaned.sectors_of(rows) == FINANCIAL,
        )
    )


def last_months(firms: pd.DataFrame) -> Ints:
    """Number each firm's last month in the panel, which is before the month in which it left."""
    last = month_number(firms["last_month"])
    before_leaving = month_number(firms["left_on"].fillna(firms["start"])) - 1
    return np.where(firms["left_on"].isna(), last, np.minimum(last, before_leaving))


def month_grid(cleaned: Cleaned, firms: pd.DataFrame) -> pd.DataFrame:
    """List each firm's month ends, from that of its first price to the last before it left."""
    first = month_number(firms["start"])
    row, month = consecutive(first, np.maximum(last_months(firms) - first + 1, 0))
    return labelled(cleaned, firms.index.to_numpy()[row], month_end(month))


def monthly_measures(cleaned: Cleaned, distances: Distances) -> pd.DataFrame:
    """Compute the `raw_measures` of every firm and month end, on the statements as reported."""
    grid = month_grid(cleaned, cleaned.firms)
    return raw_measures(cleaned, grid, cleaned.statements, distances.dtd)


def acquirers_measures(cleaned: Cleaned, distances: Distances) -> pd.DataFrame:
    """Compute the acquirers' `raw_measures` again, on statements adjusted for their mergers."""
    grid = month_grid(cleaned, cleaned.firms.iloc[cleaned.merged_statements["firm"].unique()])
    if grid.empty:
        return grid
    return raw_measures(cleaned, grid, cleaned.merged_statements, distances.merged_dtd)


def raw_measures(
    cleaned: Cleaned, grid: pd.DataFrame, figures: pd.DataFrame, dtd: pd.DataFrame
) -> pd.DataFrame:
    """Add the raw measures to the rows of `grid`, using each month's last prices so far.

    `market_cap` is in the calibration group's currency. `cash` is blank for non-financial firms,
    and `current_ratio` for financial ones. `market_to_book` is not yet relative to the economy's
    median. `newcomer` marks the six months from a firm's first statement.
    """

    def tasks() -> Iterator[tuple[Any, ...]]:
        for part, rows in cleaned.parts(grid):
            ids = rows.drop_duplicates("firm")
            yield (
                part,
                rows,
                figures[figures["firm"].isin(ids["firm"])],
                dtd[dtd["firm_id"].isin(ids["firm_id"])],
            )

    return (
        pd.concat(starmap(_raw_measures, tasks())).sort_index()
        if len(grid)
        else _raw_measures(cleaned, grid, figures, dtd)
    )


def _raw_measures(
    cleaned: Cleaned, grid: pd.DataFrame, figures: pd.DataFrame, dtd: pd.DataFrame
) -> pd.DataFrame:
    firm = grid["firm"].to_numpy()
    dates = grid["date"]
    market = cleaned.days
    # A grid of a few firms, or of early dates, needs only a part of the prices.
    market = market[market["firm"].isin(np.unique(firm)) & (market["date"] <= dates.max())]
    traded, days, caps = (market[column].to_numpy() for column in ("firm", "date", "market_cap"))
    in_group_currency = caps * macro_values(cleaned, "to_group", traded, days)
    priced_on = latest_values(
        traded, days, np.where(np.isnan(caps), np.nan, month_number(days)), firm, dates
    )
    cap = np.where(
        priced_on == month_number(dates),
        latest_values(traded, days, in_group_currency, firm, dates, 30),
        np.nan,
    )
    index = macro_values(cleaned, "stock_index", traded, days, within=30 if cleaned.monthly else 0)
    if "recounted" in market:
        index = np.where(market["recounted"], np.nan, index)
    last_day = last_trading_days(cleaned, firm, dates)["number"].to_numpy()

    # Until a delta is pooled, only firms without debt have a DTD. They are left out so that they do
    # not set the median of the whole economy.
    dtd = dtd[dtd["delta"].notna() | (dtd["status"] == "ok")]
    rows = in_force(figures, firm, dates)

    def figure(field: str) -> Floats:
        return at_rows(figures[field], rows)

    assets = np.where(figure("total_assets") > 0, figure("total_assets"), np.nan)
    first_statement = (
        figures.groupby("firm")["date"]
        .min()
        .reindex(firm)
        .fillna(dates.max() + pd.DateOffset(months=1))
    )
    since_first = month_number(dates) - month_number(first_statement)
    own = {}
    if (given := cleaned.own_covariates) is not None:
        keys = given["firm"].to_numpy(), given["date"]
        own = {
            name: latest_values(*keys, given[name], firm, dates, OWN_VALID_DAYS)
            for name in cleaned.own_names
        }
    return grid.assign(
        **own,
        newcomer=(since_first >= 0) & (since_first < MIN_OBSERVATIONS),
        in_merger=figure("in_merger") == 1,
        market_cap=cap,
        dtd=grid.merge(dtd, how="left", on=["firm_id", "date"])["dtd"].to_numpy(),
        cash=np.where(grid["financial"], log_ratio(figure("cash"), assets), np.nan),
        current_ratio=np.where(
            grid["financial"],
            np.nan,
            log_ratio(figure("current_assets"), figure("current_liabilities")),
        ),
        net_income=figure("monthly_net_income") / assets,
        market_to_book=(cap / figure("to_group") + figure("total_liabilities")) / assets,
        idiosyncratic_volatility=idiosyncratic_volatility(
            traded,
            market["trading_day"].to_numpy(),
            caps,
            index,
            firm,
            last_day,
            monthly=cleaned.monthly,
        ),
    )
