"""Split a firm's measure into a level and a trend (report 3.1 and 3.4).

The level is the mean of the last twelve month ends, and the trend is the current value minus the
level. Two firms with the same value today can then be told apart by the direction they came from.

The arrays here have one row for every month end of each firm, in order. Rows for days between month
ends may follow those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import Flags, Floats, Ints, consecutive, month_number
from cri_lib.errors import InputError
from cri_lib.inputs.value_checks import coded_blanks, warn_of

WINDOW = 12
MIN_OBSERVATIONS = 6


class Past(NamedTuple):
    """Where to find each row's earlier month ends.

    `age` counts the firm's earlier month ends, `previous` is the row of the latest of them, and
    `elapsed` is the fraction of a month that has passed since.
    """

    age: Ints
    previous: Ints
    elapsed: Floats | float

    @classmethod
    def monthly(cls, age: Ints) -> "Past":
        """Build the index for rows that are all month ends."""
        return cls(age, np.arange(len(age)) - 1, 1.0)

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Past":
        """Build the index from the columns `age` and, if present, `previous` and `elapsed`."""
        if "previous" not in rows:
            return cls.monthly(rows["age"].to_numpy())
        return cls(*(rows[name].to_numpy() for name in cls._fields))

    def lagged(self, values: Floats, months: int) -> Floats:
        """Return the firm's value `months` month ends earlier, or NaN if it is too young."""
        return np.where(
            self.age >= months, values[np.maximum(self.previous + 1 - months, 0)], np.nan
        )


def carried_forward(values: Floats, past: Past) -> Floats:
    """Replace each blank by the firm's latest value in the previous twelve months."""
    filled = values.copy()
    blank = np.flatnonzero(np.isnan(values))
    for months in range(1, WINDOW + 1):
        blank = blank[past.age[blank] >= months]
        filled[blank] = values.take(past.previous[blank] + 1 - months, mode="clip")
        blank = blank[np.isnan(filled[blank])]
    return filled


def split_months(
    values: Floats, past: Past, newcomer: Flags, span: int = WINDOW
) -> tuple[Floats, Floats]:
    """Return the level (the mean of `span` month ends) and the trend (value minus level).

    Between month ends, the current value gradually takes over the weight of the value `span` month
    ends back. The mean needs half its observations, or just one for a `newcomer`. Where the current
    value is blank, the last trend is carried forward.
    """
    oldest = past.lagged(values, span)
    total = past.elapsed * np.nan_to_num(values) + (1 - past.elapsed) * np.nan_to_num(oldest)
    at_ends = past.elapsed * ~np.isnan(values) + (1 - past.elapsed) * ~np.isnan(oldest)
    between = np.zeros(len(values))
    for months in range(1, span):
        earlier = values.take(past.previous + 1 - months, mode="clip")
        known = (past.age >= months) & ~np.isnan(earlier)
        np.add(total, earlier, out=total, where=known)
        between += known
    enough = between + (at_ends > 0) >= np.where(newcomer, 1, span / 2)
    level = np.divide(total, between + at_ends, out=np.full(len(values), np.nan), where=enough)
    trend = values - level
    return level, np.where(np.isnan(values), carried_forward(trend, past), trend)


@checks.takes_frames
def level_and_trend(
    table: pd.DataFrame, measures: str | Sequence[str], *, months: int = 12
) -> pd.DataFrame:
    """Split monthly measures into a level and a trend, as the report does (section 3.1).

    The level is the firm's mean over the last `months` months, and the trend is the current value
    minus the level. A level is blank unless at least half of its months have a value. In a month
    without a value, the firm's last trend is carried forward for up to a year.

    Args:
        table: `firm_id`, `date` and the measures, with at most one row a month for each firm, in
            any order. A month without a row counts as blank.
        measures: The name of the column to split, or a list of names.
        months: The number of months that a level averages, including the row's own. At least 2.

    Returns:
        A copy of `table` with two more columns for each measure, `NAME_level` and `NAME_trend`,
        both in the measure's own unit.

    Example:
        >>> firm = pd.DataFrame({"firm_id": "A", "dtd": [5, 4, 0]})
        >>> firm["date"] = pd.date_range("2018-01-31", periods=3, freq="ME")
        >>> level_and_trend(firm, "dtd", months=3)["dtd_trend"].tolist()
        [nan, -0.5, -3.0]
    """
    names = [measures] if isinstance(measures, str) else list(measures)
    checks.require_columns(table, "table", ["firm_id", "date", *names])
    if not isinstance(months, int | np.integer) or months < 2:
        raise InputError(f"months={months!r} must be a whole number, 2 or more.")
    checks.require_firms(table, "table")
    warn_of(coded_blanks(table, "table", names))
    rows = pd.DataFrame(
        {
            "firm": pd.factorize(table["firm_id"])[0],
            "month": month_number(checks.dates(table, "table")),
        }
    )
    checks.refuse_rows(
        table,
        "table",
        "date",
        rows.duplicated(),
        "is this firm's second row in the month. Keep one.",
    )

    # Months without a row count too, so the values are laid out on each firm's whole span.
    by_firm = rows.groupby("firm")["month"]
    spans = (by_firm.max() - by_firm.min() + 1).to_numpy()
    _, age = consecutive(np.zeros_like(spans), spans)
    place = (np.cumsum(spans) - spans)[rows["firm"]] + (
        rows["month"] - by_firm.transform("min")
    ).to_numpy()
    columns: dict[str, Floats] = {}
    for name in names:
        given = checks.numbers(table, "table", name)
        checks.refuse_rows(
            table, "table", name, np.isinf(given), "is infinite. Cap it or leave it blank."
        )
        values = np.full(len(age), np.nan)
        values[place] = given
        level, trend = split_months(values, Past.monthly(age), np.zeros(len(age), bool), months)
        columns |= {f"{name}_level": level[place], f"{name}_trend": trend[place]}
    return table.assign(**columns)
