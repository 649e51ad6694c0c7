"""Compute PDs on any day, and decide which firms are scored on it (report sections 3.4 and 5)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support.arrays import carried_to, latest_values, month_number, positions
from cri_lib._support.checks import firm_rows
from cri_lib._support.parallel import each
from cri_lib._support.pieces import count_pieces
from cri_lib.covariates.panel import daily_panel
from cri_lib.errors import InputError
from cri_lib.measures.options import MeasureOptions
from cri_lib.measures.scoring import (
    BORROWED,
    ModelSet,
    Scores,
    guarded_months,
    models_of,
    published,
    same_pds,
    unguarded_pds,
    withhold,
    within_guard,
)
from cri_lib.merton.from_tables import Distances
from cri_lib.treatment.cleaned import Cleaned, alive_on, trading_calendar

AVERAGED_DAYS = 10  # trading days over which the PD is averaged for a rating
LONGEST_HOLIDAY = 14  # days for which a closed market keeps its last PDs


@dataclass(frozen=True)
class Daily:
    """The daily PDs, in two layouts.

    Attributes:
        daily_panel: Every firm-day by life, with the covariates that were used, the PDs and their
            `basis`. It starts with nine extra days, marked as `lead_in`, so that the first day has
            a full ten-day average for its rating.
        daily_pd: Only the firm-days that have PDs, under the user's ids.
    """

    daily_panel: pd.DataFrame
    daily_pd: pd.DataFrame

    @classmethod
    def of(cls, rows: pd.DataFrame, firms: pd.DataFrame) -> "Daily":
        """Build both tables from the `rows` by life."""
        return cls(rows, published(rows[~rows["lead_in"]], firms))


def _not_computable(saved: ModelSet) -> str:
    return (
        f"The models use {', '.join(saved.supplied)} as a notebook's cell made it, which cannot be"
        " computed for other days. For daily PDs and `cri score`, give such a covariate in the"
        " own_covariates table."
    )


def pds_on(
    cleaned: Cleaned,
    distances: Distances | pd.DataFrame,
    saved: ModelSet,
    days: pd.DataFrame,
    rules: pd.DataFrame,
) -> pd.DataFrame:
    """Compute the covariates, PDs and `basis` for each `firm` and `date` in `days`.

    On a calendar month end, the PDs equal the monthly ones. After the last saved month, that
    month's saved medians are carried forward. If a panel is given instead of the `distances`, the
    covariates are read from it, so only its month ends get PDs.
    """
    if isinstance(distances, pd.DataFrame):
        keys = days.join(cleaned.firms[["firm_id", "group"]], on="firm")[
            ["firm_id", "date", "group"]
        ]
        rows = keys.merge(distances, "left").set_axis(days.index)
        flags = {name: rows[name].eq(True) for name in ("replaceable", "imputed") if name in rows}
        return unguarded_pds(rows.assign(**flags), saved.sector_medians, saved.models, rules)
    if saved.supplied:
        raise InputError(_not_computable(saved))

    def tasks() -> Iterator[tuple[Any, ...]]:
        for part, own in cleaned.parts(days):
            firms = cleaned.firms.loc[own["firm"].unique()]
            needed = replace(saved, models=models_of(firms["group"], saved.models))
            yield part, distances.of(firms["firm_id"]), needed, own, rules, days["date"].max()

    return pd.concat(
        each("daily PDs", _part_pds, tasks(), count_pieces(cleaned.market))
    ).sort_index()


def _part_pds(
    cleaned: Cleaned,
    distances: Distances,
    saved: ModelSet,
    days: pd.DataFrame,
    rules: pd.DataFrame,
    last: pd.Timestamp,
) -> pd.DataFrame:
    """Compute `pds_on` for one partition of the firms."""
    economy_medians = carried_to(saved.economy_medians, ["economy"], last)
    sector_medians = carried_to(saved.sector_medians, ["economy", "financial"], last)
    months, panel = daily_panel(cleaned, distances, days, economy_medians, saved.transforms, rules)
    rows = unguarded_pds(panel, sector_medians, saved.models, rules)

    # The guard compares each PD with the last one that it accepted at an earlier month end.
    guarded = rows.loc[rows["basis"].isin(BORROWED), "firm_id"].unique()
    history = guarded_months(
        unguarded_pds(months[months["firm_id"].isin(guarded)], sector_medians, saved.models, rules)
    )
    firm = positions(history["firm_id"], guarded)
    of = positions(rows["firm_id"], guarded)
    before = latest_values(
        firm, history["date"], history["pd_12m"], of, rows["date"] - pd.Timedelta(days=1)
    )
    return withhold(rows, within_guard(rows["pd_12m"].to_numpy(), before)).set_index(days.index)


def trading_days(
    cleaned: Cleaned, firms: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp
) -> pd.DataFrame:
    """List each `firm` and `date` of trading from `first` to `last`, and the `lead_in` days."""
    parts = []
    for economy, dates in trading_calendar(cleaned).groupby("economy")["date"]:
        start = max(
            0,
            int(dates.searchsorted(first, side="right"))
            - (1 if cleaned.monthly else AVERAGED_DAYS),
        )
        if dates.iloc[-1] >= first - pd.Timedelta(days=LONGEST_HOLIDAY):
            parts.append(
                alive_on(
                    firms[firms["economy"] == economy],
                    dates.iloc[start : dates.searchsorted(last, "right")],
                )
            )
    days = pd.concat(parts).sort_values(["firm", "date"], ignore_index=True)
    return days.assign(lead_in=days["date"] < first)


def last_days(
    cleaned: Cleaned, economies: pd.Series, count: int, until: pd.Timestamp
) -> pd.DataFrame:
    """List the `trading_days` for the last `count` days on which any of these markets was open.

    With monthly prices, these are the last `count` month ends, and twelve at most.
    """
    calendar = trading_calendar(cleaned)
    dates = np.unique(
        calendar.loc[calendar["economy"].isin(economies) & (calendar["date"] <= until), "date"]
    )
    dates = dates[-(min(count, 12) if cleaned.monthly else count) :]
    return trading_days(cleaned, cleaned.firms, pd.Timestamp(dates[0]), pd.Timestamp(dates[-1]))


def daily_pds(
    cleaned: Cleaned, distances: Distances, saved: ModelSet, rules: pd.DataFrame, count: int
) -> Daily:
    """Compute PDs on the last `count` trading days of the markets that have a model."""
    days = last_days(
        cleaned, rules.index[rules["group"].isin(list(saved.models))], count, pd.Timestamp.max
    )
    return Daily.of(
        pds_on(cleaned, distances, saved, days, rules).assign(lead_in=days["lead_in"]),
        cleaned.firms,
    )


def last_day(scores: Scores, cleaned: Cleaned) -> Daily:
    """Build one day's output from the last period's PDs of the firms that are still listed.

    All the rows are given the last date of the table.
    """
    rows = scores.pd_with_basis.dropna(subset="pd_12m")
    last = rows["date"].max()
    firms = cleaned.firms.set_index("firm_id")
    recent = rows["date"] > last - pd.offsets.MonthEnd(12 // cleaned.periods_per_year)
    rows = rows[recent & ~rows["firm_id"].isin(firms.index[firms["left_on"] <= last])]
    rows = rows.drop_duplicates("firm_id", keep="last").assign(date=last, lead_in=False)
    return Daily.of(rows.join(firms["economy"], on="firm_id").reset_index(drop=True), cleaned.firms)


def _agrees_at_month_ends(days: pd.DataFrame, pds: pd.DataFrame) -> bool:
    """Check that the daily PDs on calendar month ends equal the monthly `pds`, both by life."""
    days = days[days["date"].dt.is_month_end]
    return bool(same_pds(days, days[["firm_id", "date"]].merge(pds, "left")).all())


def checked_scores(pds: pd.DataFrame, daily: Daily, cleaned: Cleaned) -> Scores:
    """Check that the month-end PDs still agree with the daily ones, and prepare them for saving.

    Args:
        pds: The month-end PDs by life, as `month_end_pds` returns them.
        daily: The daily PDs from `pds_between_months`.
        cleaned: The cleaned data.

    Returns:
        A `Scores` object, with the tables `pd_with_basis` and `pd`.

    Raises:
        InputError: If `pds` was edited after the daily PDs were computed from it.

    Chapter 3e shows it in use.
    """
    pds = firm_rows(pds, "pds")
    if cleaned.periods_per_year == 12 and not _agrees_at_month_ends(daily.daily_panel, pds):
        raise InputError(
            "pds was edited after the daily PDs were made from it. Move that cell above theirs."
        )
    return Scores.of(pds, cleaned.firms)


def pds_between_months(
    pds: pd.DataFrame,
    panel: pd.DataFrame,
    cleaned: Cleaned,
    distances: Distances | None,
    saved: ModelSet,
    settings: MeasureOptions,
) -> tuple[Daily, list[str]]:
    """Compute PDs for each of the last `daily_days` trading days (report section 3.4).

    Daily PDs are computed from each day's prices, and must equal the month-end `pds` at month ends.
    That is impossible if `pds` or the `panel` was edited in a way that the daily computation cannot
    reproduce. In that case, or if there are no `distances`, the result has a single day, which is
    the last month end of `pds`.

    Args:
        pds: The month-end PDs by life, as `month_end_pds` returns them.
        panel: The covariate panel from which `pds` was computed.
        cleaned: The cleaned data.
        distances: The result of `distances`, or None for a run that has no prices.
        saved: A run's `Run.model_set`.
        settings: A run's settings.

    Returns:
        An object with two tables, and a list of caveats to show beside them.

        - `daily_pd`: a PD table of the firm-days that have PDs.
        - `daily_panel`: every firm-day by life, with its covariates, PDs and `basis`. The rows
          marked `lead_in` precede the first day, and only serve to average PDs for ratings.

    Chapter 3e shows it in use.
    """
    last = last_day(Scores.of(firm_rows(pds, "pds"), cleaned.firms), cleaned)
    if distances is None:
        return last, []
    rules = settings.rules()
    month_end = alive_on(cleaned.firms, [last.daily_panel["date"].max()])
    cause = _not_computable(saved)
    if not saved.supplied:
        daily = daily_pds(cleaned, distances, saved, rules, settings.daily_days)
        has_month_end = daily.daily_panel["date"].dt.is_month_end.any()
        if _agrees_at_month_ends(
            (
                daily.daily_panel
                if has_month_end
                else pds_on(cleaned, distances, saved, month_end, rules)
            ),
            pds,
        ):
            return daily, []
        cause = (
            "A cell has edited the panel or the monthly PDs in a way that daily PDs cannot follow."
            " Chapters 7 and 8d compute their PDs from the models, and do not follow edits made in"
            " chapter 3e."
        )
    covariates = pds_on(cleaned, firm_rows(panel, "panel"), saved, month_end, rules)
    rows = last.daily_panel.merge(
        covariates[["firm_id", *covariates.columns.difference(list(last.daily_panel))]], "left"
    )
    note = f"{cause} In the results for single days, the last month end stands for the last day."
    return Daily.of(rows, cleaned.firms), [note]


def still_covered(firms: pd.DataFrame, days: pd.DataFrame) -> pd.DataFrame:
    """Keep the `days` up to the month after the last one that their market's prices cover."""
    return days[
        month_number(days["date"]) <= month_number(firms["last_month"].to_numpy()[days["firm"]]) + 1
    ]
