"""Cleaned tables side by side, day by day."""

from typing import Any, cast

import numpy as np
import pandas as pd

from cri_lib.arrays import Floats, Ints, consecutive
from cri_lib.inputs.consistency import MAX_MACRO_AGE
from cri_lib.lookup import at_rows, latest_rows, latest_values, positions
from cri_lib.periods import DATE
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.timeline import in_force


def macro_values(cleaned: Cleaned, column: str, firm: Ints, dates: Any, within: int = MAX_MACRO_AGE) -> Floats:
    """The latest value of a macro column in each firm's economy."""
    macro, names = cleaned.macro, cleaned.firms["economy"].unique()
    economy = positions(cleaned.firms["economy"], names).astype(np.int16)[firm]
    return latest_values(positions(macro["economy"], names), macro["date"], macro[column], economy, dates, within)


def dtd_inputs(cleaned: Cleaned, market: pd.DataFrame, figures: pd.DataFrame) -> pd.DataFrame:
    """The `daily` table of `estimate_dtd`, for some of the market's rows and a statements timeline."""
    firm = market["firm"].to_numpy()
    rows = in_force(figures, firm, market["date"])
    # Liabilities that are not split count as other liabilities.
    current, long_term = figures["current_liabilities"].fillna(0), figures["long_term_debt"].fillna(0)

    def label(column: str) -> pd.Categorical:
        labels = cleaned.firms[column].astype("category")
        return pd.Categorical.from_codes(labels.cat.codes.to_numpy()[firm], dtype=labels.dtype)

    return market.filter(["date", "market_cap", "volume"]).assign(
        firm_id=label("firm_id"),
        sector=cleaned.sectors_of(market),
        group=label("group"),
        current_liabilities=at_rows(current, rows),
        long_term_debt=at_rows(long_term, rows),
        other_liabilities=at_rows(figures["total_liabilities"] - current - long_term, rows),
        # The equity method can take assets below zero when the target's book equity is.
        total_assets=at_rows(figures["total_assets"].clip(lower=0), rows),
        rate=macro_values(cleaned, "rate_1y", firm, market["date"]),
    )


def trading_calendar(cleaned: Cleaned) -> pd.DataFrame:
    """A row per `economy` and `date` on which it traded, in order, with that day's `number`."""
    return cast(pd.DataFrame, cleaned.calendar)


def last_trading_days(cleaned: Cleaned, firm: Ints, dates: Any) -> pd.DataFrame:
    """The rows of `trading_calendar` for the last day, on or before each date, on which each firm's market was open."""
    calendar, names = trading_calendar(cleaned), cleaned.firms["economy"].unique()
    economy = positions(cleaned.firms["economy"], names)[firm]
    rows = latest_rows(positions(calendar["economy"], names), calendar["date"], economy, dates)
    return calendar[["date", "number"]].iloc[rows].reset_index(drop=True)


def alive_on(firms: pd.DataFrame, dates: Any) -> pd.DataFrame:
    """`firm` and `date` for each of the sorted dates from a firm's first price to the day before it left."""
    dates = np.asarray(dates, dtype=DATE)
    first, stop = np.searchsorted(dates, firms["start"].to_numpy()), np.searchsorted(dates, firms["left_on"].to_numpy())
    row, day = consecutive(first, np.maximum(stop - first, 0))
    return pd.DataFrame({"firm": firms.index.to_numpy()[row], "date": dates[day]})
