"""Check and summarise the PDs of any model.

The functions here take a *PD table*: a DataFrame with `firm_id`, `date` and one or more columns of
cumulative PDs that are named by their horizon in months, such as `pd_12m`. The ids are the user's
own, and the PDs need not come from this library.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import Floats
from cri_lib.errors import InputError
from cri_lib.inputs.schema import PD_COLUMN
from cri_lib.inputs.value_checks import FALLING, falling_pds, warn_of
from cri_lib.measures.aggregates import summarised
from cri_lib.measures.spreads import stepwise_spreads
from cri_lib.measures.vulnerability import indices

_ROWS_CHECKED = 100_000


def horizons_in(pds: pd.DataFrame, name: str) -> dict[int, str]:
    """Map each horizon in months to its column of a PD table. `name` is for error messages."""
    found = {
        int(match[1]): match[0] for column in pds if (match := re.fullmatch(PD_COLUMN, str(column)))
    }
    if not found:
        raise InputError(
            f"{name} has no column of PDs. Name each by its horizon in months, like pd_12m."
        )
    return dict(sorted(found.items()))


def checked_pds(
    pds: pd.DataFrame, name: str, needed: Sequence[str] = (), *, as_curves: bool = False
) -> pd.DataFrame:
    """Validate a PD table, and return it with parsed dates and numbers.

    An invalid value raises an `InputError` that gives its row and column. One horizon that is out
    of order among many gives only a warning, unless the rows are to be used `as_curves`.
    """
    checks.require_columns(pds, name, ["firm_id", "date", *needed])
    checks.require_firms(pds, name)
    table = pds.assign(date=checks.dates(pds, name))
    for column in horizons_in(pds, name).values():
        table[column] = checks.numbers(pds, name, column)
        outside = (table[column] < 0) | (table[column] > 1)
        checks.refuse_rows(
            pds, name, column, outside, "is not a probability. Give decimals: 0.02 for 2%."
        )
    falling = falling_pds(table[:_ROWS_CHECKED])
    # A model fitted separately for each horizon may give a few PDs that fall.
    wrong = [column for column, rows in falling.items() if rows.mean() > 0.5]
    for column in wrong:
        message = checks.on_rows(pds[:_ROWS_CHECKED], name, column, falling[column], FALLING)
        if as_curves or 2 * len(wrong) >= len(falling) - 1:
            raise InputError(message)
        # Most steps between horizons rise, as they do when a user replaces one horizon's PDs.
        warn_of([message])
    repeated = table.duplicated(["firm_id", "date"])
    checks.refuse_rows(pds, name, "firm_id", repeated, "has a second row on this date. Keep one.")
    return table


def column_list(by: str | Sequence[str] | None) -> list[str]:
    """Return no name, one name or several as a list."""
    return [by] if isinstance(by, str) else list(by or [])


@checks.takes_frames
def vulnerability_index(
    pds: pd.DataFrame, *, weight: str | None = None, by: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Compute the Corporate Vulnerability Index (CVI) of a set of firms on each date.

    The CVI summarises the firms' one-year PDs by their weighted mean, their plain mean and their
    95th percentile (report section 5).

    Args:
        pds: A PD table with `firm_id`, `date` and `pd_12m` as a probability. The dates may be any
            days. Rows without a PD are ignored.
        weight: The name of a column of non-negative weights, such as market caps in one currency. A
            firm with a missing weight is left out of `value_weighted` only.
        by: A column of `pds`, or a list of columns. Each group of rows then gets its own index.

    Returns:
        A DataFrame with one row per date and group. It has the `by` columns and these. The indices
        are probabilities, not basis points.

        - `date`.
        - `firms`: the number of firms with a PD.
        - `value_weighted`: the weighted mean PD. It is present only if `weight` is given.
        - `equally_weighted`: the mean PD.
        - `tail`: the 95th percentile of the PDs.

    Example:
        >>> index = vulnerability_index(pds.assign(cap=[1, 1, 1, 1, 6]), weight="cap")
        >>> index.drop(columns="date").round(3)
           firms  value_weighted  equally_weighted  tail
        0      5           0.068             0.126  0.28
    """
    keys = list(dict.fromkeys([*column_list(by), "date"]))
    rows = checked_pds(pds, "pds", ["pd_12m", *keys, *column_list(weight)])
    weights = checks.numbers(pds, "pds", weight) if weight else np.full(len(pds), np.nan)
    if weight:
        checks.refuse_rows(
            pds,
            "pds",
            weight,
            (weights < 0) | np.isinf(weights),
            "is no weight. Give zero or more.",
        )
    table = indices(rows[[*keys, "pd_12m"]].assign(weight=weights), keys)
    return table if weight else table.drop(columns="value_weighted")


@checks.takes_frames
def aggregate_pds(pds: pd.DataFrame, *, by: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Summarise the PDs of groups of firms, such as sectors or countries (report section 3.4).

    Args:
        pds: A PD table with `firm_id`, `date` and columns such as `pd_12m`, as probabilities. The
            dates may be any days. Rows without a PD are ignored.
        by: A column of `pds`, or a list of columns, that defines the groups. By default all firms
            form one group.

    Returns:
        A DataFrame with one row per group, date and horizon. It has the `by` columns and these.

        - `date`, and `horizon` in months.
        - `firms`: the number of firms with a PD.
        - `median` and `mean`: of their PDs.
        - `expected_defaults`: the sum of their PDs.

    Example:
        >>> aggregate_pds(pds)[["firms", "median", "expected_defaults"]].round(2)
           firms  median  expected_defaults
        0      5     0.1               0.63
    """
    return summarised(
        checked_pds(pds, "pds", column_list(by)), column_list(by), horizons_in(pds, "pds")
    )


@checks.takes_frames
def spread_table(pds: pd.DataFrame, *, rate: Any, recovery: float = 0.4) -> pd.DataFrame:
    """Compute actuarial spreads from a table of cumulative PDs (report section 6).

    The default intensity is taken to be constant between one horizon and the next. This library's
    PDs allow for the chance that a firm leaves for another reason before it can default. Such PDs
    give lower spreads at long tenors than the model's own default intensities do.

    Args:
        pds: A PD table with `firm_id`, `date` and columns such as `pd_12m`, as probabilities. The
            dates may be any days, and are the trade dates. A row's PDs must not fall as the horizon
            grows.
        rate: The zero rates for discounting, as decimals per year, in any form that
            `actuarial_spread` accepts.
        recovery: The share of the notional that is recovered on default, from 0 to 1.

    Returns:
        A DataFrame with the same rows as `pds`, and these columns.

        - `firm_id` and `date`.
        - `spread_1y`, `spread_2y` and so on, for each whole year that the PDs cover. They are
          decimals per year, so 0.01 is 100 bp.

    Example:
        >>> spread_table(pds, rate=0.03)["spread_1y"].round(3).tolist()
        [0.212, 0.132, 0.063, 0.012, 0.006]
    """
    rows = checked_pds(pds, "pds", as_curves=True)
    horizons = horizons_in(pds, "pds")
    spreads = stepwise_spreads(
        constant_intensities(rows), list(horizons), rows["date"], rate, recovery
    )
    return rows[["firm_id", "date"]].assign(**spreads)


def constant_intensities(pds: pd.DataFrame) -> Floats:
    """Convert cumulative PDs to constant default intensities per year between the horizons.

    The result has shape (rows, horizons). PDs that fall as the horizon grows raise an `InputError`.
    """
    horizons = horizons_in(pds, "pds")
    hazards = -np.log1p(-pds[list(horizons.values())].to_numpy().clip(max=1 - 1e-12))
    intensities = 12 * np.diff(hazards, prepend=0) / np.diff(list(horizons), prepend=0)
    for column, own in zip(horizons.values(), intensities.T, strict=True):
        checks.refuse_rows(pds, "pds", column, own < 0, FALLING)
    return intensities
