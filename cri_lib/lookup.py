"""Finding, for many (entity, date) pairs at once, the latest row on or before the date."""

from typing import Any

import numpy as np
import pandas as pd

from cri_lib.arrays import Floats, Ints, consecutive
from cri_lib.periods import day_number, month_end, month_number

_SPAN = 1 << 20  # more days than lie between any two dates


def positions(labels: pd.Series, among: Any) -> Ints:
    """Where each label stands in `among`, or -1."""
    index = pd.Index(among).astype("str")
    if isinstance(labels.dtype, pd.CategoricalDtype):
        found = np.append(index.get_indexer(labels.cat.categories), -1).astype(np.int32)
        return found[labels.cat.codes.to_numpy()]
    return index.get_indexer(labels)


def latest_rows(entity: Ints, dates: Any, of: Ints, on: Any, within: int = _SPAN // 2) -> Ints:
    """For each (`of`, `on`), the last row of (`entity`, `dates`) at most `within` days earlier, or -1."""
    keys = entity.astype(np.int64) * _SPAN + day_number(dates)
    if not len(keys):
        return np.full(len(of), -1)
    order, wanted = np.argsort(keys, kind="stable"), of.astype(np.int64) * _SPAN + day_number(on)
    found = order[np.maximum(np.searchsorted(keys[order], wanted, side="right") - 1, 0)]
    age = wanted - keys[found]
    return np.where((age >= 0) & (age <= within), found, -1)


def at_rows(values: Any, rows: Ints) -> Floats:
    """Values at the rows that `latest_rows` gave, with NaN where there was none."""
    return np.append(np.asarray(values, dtype=float), np.nan)[rows]


def latest_values(entity: Ints, dates: Any, values: Any, of: Ints, on: Any, within: int = _SPAN // 2) -> Floats:
    """The last value that is not blank."""
    values = np.asarray(values, dtype=float)
    given = ~np.isnan(values)
    return at_rows(values[given], latest_rows(entity[given], np.asarray(dates)[given], of, on, within))


def carried_to(monthly: pd.DataFrame, keys: list[str], last: pd.Timestamp) -> pd.DataFrame:
    """A table with a month-end `date`, with each key's last row repeated for every later month end to `last`."""
    latest = monthly.sort_values("date").drop_duplicates(keys, keep="last")
    after = month_number(latest["date"]) + 1
    row, month = consecutive(after, np.maximum(month_number(last.to_datetime64()) + 1 - after, 0))
    return pd.concat([monthly, latest.iloc[row].assign(date=month_end(month))], ignore_index=True)
