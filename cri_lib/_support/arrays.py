"""Array types, months and days as integers, and lookups of the latest row by a given date."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def columns_in(matrix: Floats) -> Iterator[Floats]:
    """Yield a contiguous copy of each column, which is much quicker to pass over several times."""
    return map(np.ascontiguousarray, matrix.T)


def group_starts(sorted_codes: Ints, groups: int) -> Ints:
    """Compute offsets such that group g occupies the rows `starts[g]:starts[g + 1]`."""
    return np.searchsorted(sorted_codes, np.arange(groups + 1))


def consecutive(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Concatenate ranges: for each g, the `counts[g]` integers from `first[g]` up.

    Returns the g to which each value belongs, and the values.
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def position_in_run(group: Ints, values: Floats) -> Ints:
    """Count the consecutive rows just above each row that have its group and its value."""
    rows = np.arange(len(values))
    opens_run = np.ones(len(values), dtype=bool)
    opens_run[1:] = (group[1:] != group[:-1]) | (values[1:] != values[:-1])
    return rows - np.maximum.accumulate(np.where(opens_run, rows, 0))


DATE = "datetime64[us]"
TRADING_DAYS_PER_YEAR = 250
_MANY_DATES = 40_000


def month_number(dates: Any) -> Ints:
    """Number the month of each date, with January 1970 as 0."""
    dates = np.asarray(dates)
    if dates.size > _MANY_DATES:
        # Calendar arithmetic is slow, so do it once for each day of the range, unless one is blank.
        days = day_number(dates)
        first, last = int(days.min()), int(days.max())
        if last - first < _MANY_DATES:
            return month_number(np.arange(first, last + 1).astype("datetime64[D]"))[days - first]
    return dates.astype("datetime64[M]").view(np.int64)


def day_number(dates: Any) -> Ints:
    """Count the days from 1970-01-01 to each date."""
    return np.asarray(dates).astype("datetime64[D]").view(np.int64)


def month_end(months: Any) -> Any:
    """Return the last calendar day of a numbered month, or of each in an array."""
    return ((np.asarray(months) + 1).astype("datetime64[M]") - np.timedelta64(1, "D")).astype(DATE)


def fractional_month(dates: Any) -> Floats:
    """Convert dates to months on a continuous scale, on which a month end is its `month_number`.

    Any other day is lower by the share of its month that is still to come.
    """
    month = month_number(dates)
    last = day_number(month_end(month))
    days = day_number(month_end(month)) - day_number(month_end(month - 1))
    return np.asarray(month - (last - day_number(dates)) / days, dtype=float)


def last_whole_month(date: pd.Timestamp) -> int:
    """Return the number of the latest month that has no weekday left after `date`."""
    return int(month_number((date + pd.offsets.BDay(1)).to_datetime64())) - 1


def add_months(dates: pd.Series, months: int) -> pd.Series:
    """Shift dates by some months, so that a month end stays a month end."""
    shifted = dates + pd.DateOffset(months=months)
    return shifted.mask(dates.dt.is_month_end, shifted + pd.offsets.MonthEnd(0))


class TradingDays:
    """Each economy's trading calendar, taken from the dates that it has in a table.

    The table may come in several parts, each a pair of arrays: economy codes and dates.
    """

    def __init__(self, economies: int, rows: Iterable[tuple[Ints, Any]]) -> None:
        self._keys = np.zeros(0, np.int64)
        for economy, dates in rows:
            self._keys = np.union1d(self._keys, pd.unique(self._key(economy, dates)))
        self._starts = np.searchsorted(self._keys, (np.arange(economies + 1) << 32))

    @staticmethod
    def _key(economy: Ints, dates: Any) -> Ints:
        return (economy.astype(np.int64) << 32) + day_number(dates) + 2**31

    def numbers(self, economy: Ints, dates: Any) -> Ints:
        """Number each date within its economy's calendar, from 1."""
        return (
            pd.Index(self._keys).get_indexer(self._key(economy, dates)) - self._starts[economy] + 1
        ).astype(np.int32)

    def last_days(self) -> Any:
        """Return each economy's last date, or 1970-01-01 if it has none."""
        last = np.append(self._keys % 2**32 - 2**31, 0)[
            np.where(np.diff(self._starts) > 0, self._starts[1:] - 1, -1)
        ]
        return last.astype("datetime64[D]").astype(DATE)


def trading_day_numbers(economy: Ints, dates: Any) -> Ints:
    """Number each date among the distinct dates that its economy has in the table, from 1."""
    return TradingDays(int(economy.max(initial=0)) + 1, [(economy, dates)]).numbers(economy, dates)


def last_covered_month(last_date: Any) -> Ints:
    """Return the number of the last complete month in prices that end on `last_date`.

    Up to three days may be missing at a month's end, for weekends and holidays.
    """
    return month_number(np.asarray(last_date) + np.timedelta64(4, "D")) - 1


def last_month_end(dates: Any) -> Any:
    """Return the latest calendar month end on or before each date."""
    return month_end(month_number(np.asarray(dates) + np.timedelta64(1, "D")) - 1)


def months_apart(firms: pd.Series, dates: pd.Series) -> int:
    """Infer whether a firm's rows are usually 1, 3 or 12 months apart.

    If no firm has more than one row, the answer is 12.
    """
    firm = pd.factorize(firms)[0]
    month = month_number(dates)
    order = np.lexsort((month, firm))
    gaps = np.diff(month[order])[np.diff(firm[order]) == 0]
    usual = np.median(gaps) if len(gaps) else 12
    return 1 if usual < 3 else 3 if usual < 12 else 12


_SPAN = 1 << 20  # more days than lie between any two dates


def positions(labels: pd.Series, among: Any) -> Ints:
    """Find the position of each label in `among`, or -1 if it is absent."""
    index = pd.Index(among).astype("str")
    if isinstance(labels.dtype, pd.CategoricalDtype):
        found = np.append(index.get_indexer(labels.cat.categories), -1).astype(np.int32)
        return found[labels.cat.codes.to_numpy()]
    if len(labels) > 10 * len(index):  # look up each distinct label once
        codes, distinct = pd.factorize(labels)
        return np.append(index.get_indexer(distinct), -1)[codes]
    return index.get_indexer(labels)


def latest_rows(entity: Ints, dates: Any, of: Ints, on: Any, within: int = _SPAN // 2) -> Ints:
    """Find the latest row of an entity on or before a date, as in an as-of join.

    The table's rows are given by `entity` and `dates`, and the queries by `of` and `on`. A query
    with no row at most `within` days old gets -1.
    """
    keys = entity.astype(np.int64) * _SPAN + day_number(dates)
    if not len(keys):
        return np.full(len(of), -1)
    order = np.argsort(keys, kind="stable")
    wanted = of.astype(np.int64) * _SPAN + day_number(on)
    found = order[np.maximum(np.searchsorted(keys[order], wanted, side="right") - 1, 0)]
    age = wanted - keys[found]
    return np.where((age >= 0) & (age <= within), found, -1)


def at_rows(values: Any, rows: Ints) -> Floats:
    """Take the values at the rows that `latest_rows` found, with NaN where it found none."""
    return np.append(np.asarray(values, dtype=float), np.nan)[rows]


def latest_values(
    entity: Ints, dates: Any, values: Any, of: Ints, on: Any, within: int = _SPAN // 2
) -> Floats:
    """Look up the latest value that is not NaN, for queries as in `latest_rows`."""
    values = np.asarray(values, dtype=float)
    given = ~np.isnan(values)
    return at_rows(
        values[given], latest_rows(entity[given], np.asarray(dates)[given], of, on, within)
    )


def carried_to(monthly: pd.DataFrame, keys: list[str], last: pd.Timestamp) -> pd.DataFrame:
    """Extend a table of month ends, by repeating each key's last row up to the month of `last`."""
    latest = monthly.sort_values("date").drop_duplicates(keys, keep="last")
    after = month_number(latest["date"]) + 1
    row, month = consecutive(after, np.maximum(month_number(last.to_datetime64()) + 1 - after, 0))
    return pd.concat([monthly, latest.iloc[row].assign(date=month_end(month))], ignore_index=True)
