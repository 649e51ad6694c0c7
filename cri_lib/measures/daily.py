"""PDs on any day (report 3.4)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cri_lib.covariates.daily import daily_panel
from cri_lib.lookup import carried_to, latest_values, positions
from cri_lib.measures.model_set import ModelSet
from cri_lib.measures.scoring import (
    BORROWED,
    guarded_months,
    models_of,
    published,
    unguarded_pds,
    withhold,
    within_guard,
)
from cri_lib.merton.from_tables import Distances
from cri_lib.periods import month_number
from cri_lib.pieces import count_pieces
from cri_lib.tasks import each
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.daily import alive_on, trading_calendar

AVERAGED_DAYS = 10  # for ratings
LONGEST_HOLIDAY = 14  # days for which a closed market keeps its last PDs


@dataclass(frozen=True)
class Daily:
    """`daily_pd` has the firm-days with PDs, under the user's ids.

    `daily_panel` has every firm-day by life, with its covariates as used, PDs and `basis`. It starts with nine
    `lead_in` days, which complete the first day's averages.
    """

    daily_panel: pd.DataFrame
    daily_pd: pd.DataFrame


def pds_on(
    cleaned: Cleaned, distances: Distances, saved: ModelSet, days: pd.DataFrame, rules: pd.DataFrame
) -> pd.DataFrame:
    """Covariates, PDs and `basis` for each `firm` and `date` of `days`. A calendar month end gets its monthly PDs.

    Past the last saved month, the saved medians of that month stand.
    """

    def tasks() -> Iterator[tuple[Any, ...]]:
        for part, own in cleaned.parts(days):
            firms = cleaned.firms.loc[own["firm"].unique()]
            needed = replace(saved, models=models_of(firms["group"], saved.models))
            yield part, distances.of(firms["firm_id"]), needed, own, rules, days["date"].max()

    return pd.concat(each("daily PDs", _part_pds, tasks(), count_pieces(cleaned.market))).sort_index()


def _part_pds(
    cleaned: Cleaned, distances: Distances, saved: ModelSet, days: pd.DataFrame, rules: pd.DataFrame, last: pd.Timestamp
) -> pd.DataFrame:
    economy_medians = carried_to(saved.economy_medians, ["economy"], last)
    sector_medians = carried_to(saved.sector_medians, ["economy", "financial"], last)
    months, panel = daily_panel(cleaned, distances, days, economy_medians, saved.transforms, rules)
    rows = unguarded_pds(panel, sector_medians, saved.models, rules)

    # The guard's reference is the last PD that stood at an earlier month end.
    guarded = rows.loc[rows["basis"].isin(BORROWED), "firm_id"].unique()
    history = guarded_months(
        unguarded_pds(months[months["firm_id"].isin(guarded)], sector_medians, saved.models, rules)
    )
    firm, of = positions(history["firm_id"], guarded), positions(rows["firm_id"], guarded)
    before = latest_values(firm, history["date"], history["pd_12m"], of, rows["date"] - pd.Timedelta(days=1))
    return withhold(rows, within_guard(rows["pd_12m"].to_numpy(), before)).set_index(days.index)


def trading_days(cleaned: Cleaned, firms: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp) -> pd.DataFrame:
    """`firm` and `date` for each firm's trading days from `first` to `last`, and the `lead_in` days before them."""
    parts = []
    for economy, dates in trading_calendar(cleaned).groupby("economy")["date"]:
        start = max(0, int(dates.searchsorted(first, side="right")) - AVERAGED_DAYS)
        if dates.iloc[-1] >= first - pd.Timedelta(days=LONGEST_HOLIDAY):
            parts.append(
                alive_on(firms[firms["economy"] == economy], dates.iloc[start : dates.searchsorted(last, "right")])
            )
    days = pd.concat(parts).sort_values(["firm", "date"], ignore_index=True)
    return days.assign(lead_in=days["date"] < first)


def daily_pds(cleaned: Cleaned, distances: Distances, saved: ModelSet, rules: pd.DataFrame, count: int) -> Daily:
    """PDs on the last `count` days on which any market that has a model was open."""
    calendar = trading_calendar(cleaned)
    dates = np.unique(calendar.loc[calendar["economy"].map(rules["group"]).isin(list(saved.models)), "date"])[-count:]
    days = trading_days(cleaned, cleaned.firms, pd.Timestamp(dates[0]), pd.Timestamp(dates[-1]))
    rows = pds_on(cleaned, distances, saved, days, rules).assign(lead_in=days["lead_in"])
    return Daily(rows, published(rows[~rows["lead_in"]], cleaned.firms))


def still_covered(firms: pd.DataFrame, days: pd.DataFrame) -> pd.DataFrame:
    """The `days` that lie no later than the month after the last one that their market's prices cover."""
    return days[month_number(days["date"]) <= month_number(firms["last_month"].to_numpy()[days["firm"]]) + 1]
