"""The walk-forward test, which produces and evaluates out-of-time PDs.

The models are refitted at a cut-off date on the data known by then, and forecast until the next
cut-off. Each such period is a *fold*. Together the folds give a history of PDs that uses no later
information.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support.arrays import month_number
from cri_lib.covariates.panel import Panels
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.measures.accuracy import (
    MIN_DEFAULTS,
    accuracy_ratio,
    paired_gain,
    ranking,
    with_outcomes,
)
from cri_lib.measures.grades import rejected_grades, yearly_grades
from cri_lib.measures.refits import BEST_COVARIATE, DAY, OTHER_FORM, Refits
from cri_lib.measures.scoring import EXTRAPOLATED, PD_COLUMNS, Scores, under_listed_ids
from cri_lib.merton.from_tables import Distances
from cri_lib.reference import DEFAULT
from cri_lib.treatment.cleaned import Cleaned

RUN = "pd_12m"


def compared(rows: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Compare the run's model with its two rivals, on the forecasts that all three have.

    There is one row per `score`, or no rows if too few firms defaulted. `gain` is the score's
    accuracy ratio minus that of the run's model. `lower` and `upper` give the 95% interval of the
    gain, from the same bootstrap resamples of firms for all the scores.
    """
    scores = [RUN, OTHER_FORM, BEST_COVARIATE]
    rows = rows.dropna(subset=scores)
    defaulted = rows["default_12m"].to_numpy() == 1
    if rows.loc[defaulted, "firm_id"].nunique() < MIN_DEFAULTS or defaulted.all():
        return pd.DataFrame({"score": pd.Series(dtype="str")})
    table = []
    for name in scores:
        paired = paired_gain(
            rows[RUN].to_numpy(), rows[name].to_numpy(), defaulted, rows["firm_id"], seed
        )
        row: dict[str, object] = {"score": name, "accuracy_ratio": paired.pop("second"), **paired}
        if name == BEST_COVARIATE:
            row["covariates"] = ",".join(rows["covariate"].unique())
        else:
            row["predicted_over_realised"] = rows[name].sum() / defaulted.sum()
            row["rejected_grades"] = ", ".join(rejected_grades(yearly_grades(rows, name)))
        table.append(row)
    return pd.DataFrame(table).drop(columns="first")


_GROWTH = 1.5  # the factor by which the number of defaults grows between refits
ALL_FOLDS = "All"


@dataclass(frozen=True)
class WalkForward:
    """The five tables of a walk-forward test, which `walk_forward_test` describes.

    The forecasts have two rivals. `other_form` is the model with smooth effects if the run's model
    is linear, and the linear one otherwise. `best_covariate` is the best single covariate.
    """

    walk_forward_pd: pd.DataFrame
    walk_forward: pd.DataFrame
    walk_forward_by_grade: pd.DataFrame
    walk_forward_rivals: pd.DataFrame | None = None
    pd_history: pd.DataFrame | None = None


def cut_offs(events: pd.DataFrame, dates: Any, every: int | None) -> pd.DatetimeIndex:
    """Choose the refit dates among the sorted month-end `dates`, using no later information.

    The first is when more than 20 firms have defaulted. Later ones follow at the end of each
    calendar period of `every` months or, if that is None, whenever the number of defaults has grown
    by half.
    """
    defaults = np.sort(month_number(events.loc[events["type"] == DEFAULT, "date"]))
    counts = np.ceil(MIN_DEFAULTS * _GROWTH ** np.arange(40)).astype(int)
    due = defaults[counts[counts <= len(defaults)] - 1]
    months = month_number(dates)
    if every and len(due):
        due = np.append(due[0], months[(months > due[0]) & (months % every == every - 1)])
    places = np.unique(np.searchsorted(months, due))
    return pd.DatetimeIndex(dates)[places[places < len(months)]]


def _summary(rows: pd.DataFrame, seed: int) -> dict[str, float]:
    """Summarise the ranking and the level of a set of one-year forecasts."""
    ranked = ranking(rows, 12, seed, MIN_DEFAULTS)
    defaulted = rows["default_12m"].to_numpy() == 1
    of_run = accuracy_ratio(rows["own_pd"].fillna(rows["pd_12m"]).to_numpy(), defaulted)
    return {
        "firm_months": len(rows),
        **{name: ranked[name] for name in ("defaults", "accuracy_ratio", "lower", "upper")},
        "ratio_of_run": np.nan if np.isnan(ranked["accuracy_ratio"]) else of_run,
        "mean_pd": rows["pd_12m"].mean(),
        "default_rate": rows["default_12m"].mean(),
        "predicted_over_realised": (
            rows["pd_12m"].sum() / defaulted.sum() if defaulted.any() else np.nan
        ),
        "brier": ((rows["pd_12m"] - rows["default_12m"]) ** 2).mean(),
    }


def walk_forward(
    cleaned: Cleaned, distances: Distances, scores: Scores, options: CalibrationOptions, folds: int
) -> tuple[WalkForward, list[str]]:
    """Call `walk_forward_test` with the arguments that the first release's notebooks pass."""
    return walk_forward_test(scores.pd, cleaned, distances, None, options, folds=folds)


def walk_forward_test(
    pds: pd.DataFrame,
    cleaned: Cleaned,
    distances: Distances | None,
    panels: Panels | None,
    options: CalibrationOptions,
    *,
    folds: int,
) -> tuple[WalkForward, list[str]]:
    """Build a history of out-of-time PDs by repeated refitting, and test its one-year PDs.

    The covariate transforms and the models are refitted at a series of cut-off dates, each time on
    the data known by then. The first cut-off is when more than 20 firms have defaulted. Later ones
    follow every `refit_months` months or, without that setting, whenever the number of defaults has
    grown by half.

    Args:
        pds: A PD table to compare with, normally the run's in-sample PDs.
        cleaned: The cleaned data.
        distances: The result of `distances`, from which the covariates are rebuilt at each cut-off.
            With None, the `panels` are used as they are.
        panels: A run's `Run.panels`, or None. Edits that you made to them are followed.
        options: A run's settings.
        folds: The largest number of refits to test. Those that cover most of the later half of the
            data are chosen. With 0, nothing is refitted and there is no history.

    Returns:
        An object with five tables, and a list of caveats to show beside them.

        - `pd_history`: a PD table from all the refits, with each row's cut-off as `fitted_to`.
        - `walk_forward_pd`: the tested one-year forecasts by life, with their outcomes.
        - `walk_forward`: the accuracy ratio, mean PD, default rate and Brier score of each tested
          refit and of "All". `ratio_of_run` is the accuracy ratio of `pds` on the same rows.
        - `walk_forward_by_grade`: the table of `grade_calibration` for the tested forecasts.
        - `walk_forward_rivals`: a comparison with the best single covariate, and with the model's
          other form (smooth effects if the run is linear, and the reverse).

    Chapter 4 shows it in use.
    """
    refits = Refits(cleaned, distances, panels, options)

    @lru_cache(1)
    def panels_through(year: int) -> Panels:
        """One panel serves a year's attempts, since the transforms leave the same rows blank."""
        end = min(pd.Timestamp(year, 12, 31), cleaned.end)
        return refits.panels(cleaned, end, end + DAY)

    def can_fit(cut: pd.Timestamp) -> bool:
        attempt = Refits(cleaned, None, panels_through(cut.year), options)
        return len(attempt.forecasts(cut, cut + DAY, with_rivals=False)[0]) > 0

    own = cleaned.by_life(pds, "pds").reindex(columns=["firm_id", "date", "pd_12m"]).dropna()
    dates = pd.date_range(cleaned.firms["start"].min(), cleaned.end, freq="ME", unit="us")
    dates = dates[dates.isin(panels.panel["date"].unique())] if panels else dates
    cuts = cut_offs(cleaned.events, dates, getattr(options, "refit_months", None))
    cuts = cuts if folds and (panels or distances) else cuts[:0]
    if len(cuts):
        # The first defaults may lack the covariates that a fit needs.
        first = next(filter(can_fit, dates[dates >= cuts[0]]), cuts[-1])
        cuts = cuts[cuts > first].insert(0, first)
        panels_through.cache_clear()
    stops = [*cuts[1:], cleaned.end + DAY][: len(cuts)]
    later_half = dates[len(dates) // 2 :]
    known = later_half[later_half <= cleaned.end - pd.offsets.MonthEnd(12)]
    judged = pd.Series(known.searchsorted(stops) - known.searchsorted(cuts), cuts)
    tested = judged[judged > 0].nlargest(folds, keep="last").index
    notes: dict[str, str] = {}
    empty = own[:0].reindex(columns=["firm_id", "date", *PD_COLUMNS, OTHER_FORM, BEST_COVARIATE])
    parts = [empty.assign(fitted_to=empty["date"], covariate="", **{EXTRAPOLATED: np.int16(0)})]
    for cut, stop in zip(cuts, stops, strict=True):
        rows, left_out = refits.forecasts(cut, stop, with_rivals=cut in tested)
        parts.append(rows)
        notes |= left_out
    rows = pd.concat(parts, ignore_index=True)
    history = under_listed_ids(
        rows[["firm_id", "date", *PD_COLUMNS, "fitted_to", EXTRAPOLATED]], cleaned.firms
    )
    history = history.sort_values(["firm_id", "date"], ignore_index=True)
    rows = with_outcomes(rows[rows["fitted_to"].isin(tested)], cleaned, cleaned.end).dropna(
        subset="default_12m"
    )
    rows = rows[
        [
            "firm_id",
            "date",
            "fitted_to",
            "pd_12m",
            "default_12m",
            OTHER_FORM,
            BEST_COVARIATE,
            "covariate",
        ]
    ]
    paired = rows.merge(own[["firm_id", "date"]].assign(own_pd=own["pd_12m"]), how="left")
    sets = [*paired.groupby(paired["fitted_to"].dt.strftime("%Y-%m-%d")), (ALL_FOLDS, paired)]
    table = pd.DataFrame(
        [{"fitted_to": name, **_summary(some, options.seed)} for name, some in sets]
    )
    results = WalkForward(rows, table, yearly_grades(rows), compared(rows, options.seed), history)
    return results, [*notes.values()]
