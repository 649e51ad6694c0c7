"""A firm's sector on any date (report 3.1)."""

from typing import Any

import numpy as np
import pandas as pd

from cri_lib.arrays import Ints
from cri_lib.lookup import latest_rows
from cri_lib.periods import DATE

_ALWAYS = np.datetime64("1600-01-01").astype(DATE)


def sectors_on(firms: pd.DataFrame, history: pd.DataFrame | None, firm: Ints, dates: Any) -> pd.Categorical:
    """The last `sector` that `history` gives a `firm` by each `date`, or else the one in that row of `firms`."""
    labels, rows = firms["sector"], firm
    if history is not None:
        found = latest_rows(history["firm"].to_numpy(), history["date"], firm, dates)
        labels, rows = pd.concat([labels, history["sector"]]), np.where(found < 0, firm, len(firms) + found)
    return pd.Categorical(labels.astype("str")).take(rows)


def history_by_life(profiles: pd.DataFrame, changes: pd.DataFrame | None, listed: Ints) -> pd.DataFrame | None:
    """`firm`, `date` and `sector` for the lives of the listed firms that change, from their first sector on."""
    if changes is None:
        return None
    first = profiles[["sector"]].iloc[changes["firm"].unique()].reset_index(names="firm").assign(date=_ALWAYS)
    rows = pd.concat([first, changes.astype({"sector": "str"})]).rename(columns={"firm": "listed"})
    lives = pd.DataFrame({"listed": listed}).reset_index(names="firm")
    return lives.merge(rows)[["firm", "date", "sector"]]
