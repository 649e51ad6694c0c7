"""Match a lender's borrowers to a PD table, and report which exposures have a current PD."""

import re

import numpy as np
import pandas as pd

from cri_lib._support.arrays import latest_rows, positions
from cri_lib.inputs.schema import PD_COLUMN
from cri_lib.inputs.value_checks import loose_id
from cri_lib.reference import DEFAULT

COVERED, STALE, NOT_COVERED = "covered", "stale", "not covered"
_OLDEST = 366  # days for which a firm's last PD may still be used


def _as_ticker(text: str) -> str:
    return re.sub(r"[./\s]+", "-", text.strip().upper().removesuffix(" EQUITY").removesuffix(" US"))


def _as_name(text: str) -> str:
    return re.sub(r"\b(the|inc|corp|corporation|co|company|ltd|plc)\b|\W", "", text.casefold())


def matched_ids(given: pd.Series, firms: pd.DataFrame) -> pd.Series:
    """Match ids, tickers or company names to the ids of a table of firms.

    Differences in case, leading zeros and share-class suffixes are ignored. If several firms have
    had a ticker, it is matched to the last of them in `firms`.

    Args:
        given: The texts to match, such as the borrowers in a loan book.
        firms: A table with `firm_id`, and optionally `ticker` and `name`.

    Returns:
        A Series of `firm_id` values with the index of `given`. It is missing where nothing matches.

    The chapter "A loan book" shows it in use.
    """
    firms = (
        firms.reindex(columns=["firm_id", "ticker", "name"])
        .astype("str")
        .drop_duplicates(keep="last")
    )
    found = pd.Series(np.nan, given.index, dtype="str")
    for column, spelt in (
        ("firm_id", str),
        ("ticker", _as_ticker),
        ("firm_id", loose_id),
        ("firm_id", _as_ticker),
        ("ticker", lambda text: re.sub("-[A-Z]$", "", _as_ticker(text))),
        ("name", _as_name),
    ):
        known = firms.assign(key=firms[column].map(spelt, na_action="ignore")).dropna(subset="key")
        known = known[known["key"] != ""].drop_duplicates(["key", "firm_id"], keep="last")
        ids = known.drop_duplicates("key", keep="last" if column == "ticker" else False).set_index(
            "key"
        )["firm_id"]
        found = found.fillna(given.map(spelt, na_action="ignore").map(ids).astype("str"))
    return found


def last_pds(
    pds: pd.DataFrame, firm_ids: pd.Series, dates: pd.Series | pd.Timestamp
) -> pd.DataFrame:
    """Look up each firm's latest PDs on or before its date.

    The result has the index of `firm_ids`. Its `coverage` is "covered" for PDs of that very date,
    "stale" for earlier ones, and "not covered" if there are none within a year, in which case the
    PDs are NaN. `basis` says the same in words.
    """
    columns = list(pds.filter(regex=PD_COLUMN))
    rows = (
        pds[pds["firm_id"].isin(firm_ids)].dropna(subset=columns, how="all").reset_index(drop=True)
    )
    known = pd.Index(rows["firm_id"].unique())
    dates = pd.Series(dates, firm_ids.index)
    row = latest_rows(
        positions(rows["firm_id"], known), rows["date"], positions(firm_ids, known), dates
    )
    found = rows.reindex(row).set_axis(firm_ids.index).copy()
    age = (dates - found["date"]).dt.days
    found.loc[~(age <= _OLDEST), columns] = np.nan
    day = found["date"].dt.strftime("%Y-%m-%d")
    basis = (
        ("PD of " + day)
        .where(age == 0, "Stale PD of " + day)
        .where(age <= _OLDEST, "No PD since " + day)
    )
    absent = np.where(
        firm_ids.isin(pds["firm_id"].unique()),
        "No PD: the firm has none",
        "No PD: the firm is not in the data",
    )
    coverage = np.select([age == 0, age <= _OLDEST], [COVERED, STALE], NOT_COVERED)
    return found.assign(coverage=coverage, basis=basis.where(age.notna(), absent))


def portfolio_exposures(
    rows: pd.DataFrame,
    firms: pd.DataFrame,
    portfolios: pd.DataFrame | None,
    events: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """List each portfolio's exposures on the last date of `rows`, with the firms' `last_pds`.

    `rows` holds PDs by life. Each portfolio's latest list of members by that date is used, or its
    first list if all are later. A firm that has defaulted is marked as not covered.
    """
    date = rows.loc[rows["pd_12m"].notna(), "date"].max()
    lists = pd.DataFrame(portfolios).reindex(columns=["portfolio", "date", "firm_id", "exposure"])
    lists = lists.astype(
        {"portfolio": "str", "firm_id": "str", "date": rows["date"].dtype}
    ).reset_index(drop=True)
    in_force = (
        lists["date"].where(lists["date"] <= date).groupby(lists["portfolio"]).transform("max")
    )
    in_force = in_force.fillna(lists.groupby("portfolio")["date"].transform("min"))
    lists = lists[lists["date"] == in_force].dropna(subset="exposure")
    listed = firms.set_index("firm_id")["listed_id"]
    ids = matched_ids(lists["firm_id"], firms.assign(firm_id=firms["listed_id"])).fillna(
        lists["firm_id"]
    )
    rows = rows[rows["firm_id"].isin(listed.index[listed.isin(ids)])]
    found = last_pds(
        rows.assign(life=rows["firm_id"], firm_id=rows["firm_id"].map(listed)), ids, date
    )
    if events is not None:
        failed = found["life"].isin(
            events.loc[(events["type"] == DEFAULT) & (events["date"] <= date), "firm_id"]
        )
        found.loc[failed, found.columns.str.match(PD_COLUMN)] = np.nan
        found.loc[failed, ["coverage", "basis"]] = NOT_COVERED, "No PD: the firm has defaulted"
    members = lists.assign(firm_id=found["life"].fillna(ids), date=date)
    return members.join(found.filter(regex=f"{PD_COLUMN}|^(coverage|basis)$")).reset_index(
        drop=True
    )


def reconciled(members: pd.DataFrame) -> dict[str, float]:
    """Add up the exposures, in total and for each value of `coverage`."""
    parts = (
        members.groupby("coverage")["exposure"]
        .sum()
        .reindex([COVERED, STALE, NOT_COVERED], fill_value=0.0)
    )
    return {"exposure": parts.sum(), **parts.rename({NOT_COVERED: "not_covered"})}
