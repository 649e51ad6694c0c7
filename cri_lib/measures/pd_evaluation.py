"""Evaluate the PDs of any model against the defaults that followed.

The functions here take a PD table, which `pd_tables` describes, and a table of events.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import month_number
from cri_lib.errors import DataWarning, InputError
from cri_lib.inputs.value_checks import IRREGULAR, is_irregular, respelt, warn_of
from cri_lib.intensity.outcomes import matched_events
from cri_lib.measures.accuracy import judged_rows, paired_gain, ranking, with_defaults
from cri_lib.measures.firm_ratings import migration
from cri_lib.measures.grades import yearly, yearly_grades
from cri_lib.measures.pd_tables import checked_pds, column_list, horizons_in
from cri_lib.measures.ready_made import by_life

Forecaster = Callable[[pd.DataFrame, pd.DataFrame, pd.Timestamp, pd.DataFrame], pd.DataFrame]


@checks.takes_frames
def label_outcomes(pds: pd.DataFrame, events: pd.DataFrame, *, end: Any) -> pd.DataFrame:
    """Add to a PD table whether each forecast was followed by a default within its horizon.

    Several events of one firm within a year count as one exit, which is a default if any of them
    is. From a year after its last event, a firm that still has rows counts as a new firm. A firm
    that leaves for another reason, such as a takeover, counts as not having defaulted.

    Args:
        pds: A PD table, with one row per firm and date. It has `firm_id`, `date`, and one or more
            columns of cumulative PDs named by their horizon in months, such as `pd_12m`. The PDs
            are probabilities (0.02 for 2%). The dates are month ends, at any spacing.
        events: One row per exit, with `firm_id`, `date` and `type` ("default", "other_exit", or a
            named kind such as "bankruptcy").
        end: The last date up to which the events are complete. If that differs between markets,
            give the name of a column of `pds` that holds the date for each row.

    Returns:
        A copy of `pds` with one more column for each horizon, such as `default_12m` for `pd_12m`.
        It takes these values.

        - 1 if the firm defaulted within the horizon.
        - 0 if it did not.
        - NaN if the horizon runs past `end`, or if the firm had already left on the row's date.

    Example:
        >>> pds = pd.DataFrame({"date": ["2010-12-31", "2014-12-31", "2015-12-31"]})
        >>> pds[["firm_id", "pd_12m"]] = "A", 0.1
        >>> twice = pd.DataFrame({"firm_id": "A", "date": ["2011-05-02", "2016-03-01"]})
        >>> twice["type"] = "default"
        >>> label_outcomes(pds, twice, end="2016-12-31")["default_12m"].tolist()
        [1.0, 0.0, 1.0]
    """
    return _labelled(checked_pds(pds, "pds"), events, end).assign(firm_id=pds["firm_id"].array)


def _by_life(
    table: pd.DataFrame, events: pd.DataFrame, end: pd.Timestamp
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Match the events to a table and give each listing spell its own id, warning of mismatches."""
    events, caveats = matched_events(table, "pds", events, end)
    found = by_life(table, events, end)
    warn_of(caveats)
    return found


def _labelled(table: pd.DataFrame, events: pd.DataFrame, end: Any) -> pd.DataFrame:
    """Add the outcome columns to a validated PD table, whose ids become those of lives."""
    by_row = isinstance(end, str) and end in table
    ends = checks.dates(table, "pds", end) if by_row else checks.one_date(end, "end")
    rows, exits = _by_life(table, events, ends.max() if by_row else ends)
    left = month_number(
        exits.set_index("firm_id")["date"].reindex(rows["firm_id"], fill_value=pd.Timestamp("2200"))
    )
    if late := int(np.sum(left <= month_number(rows["date"]))):
        message = (
            f"{late:,} rows are dated in the month of their firm's exit or the year after, and have"
            " no outcome."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return with_defaults(rows, exits, ends, horizons_in(table, "pds"))


def _sets(rows: pd.DataFrame, by: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Yield the labels and rows of each group. Rows with a missing label form a group too."""
    for labels, own in rows.groupby(by, dropna=False, observed=True) if by else [((), rows)]:
        yield dict(zip(by, labels, strict=True)), own


@checks.takes_frames
def accuracy(
    pds: pd.DataFrame,
    events: pd.DataFrame,
    *,
    end: Any,
    by: str | Sequence[str] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Compute the accuracy ratio, which measures how well PDs rank future defaulters.

    The accuracy ratio is 2 AUROC - 1, where AUROC is the area under the ROC curve. It is 0 for
    random guessing and 1 for perfect foresight (report section 4.2). Its confidence interval comes
    from 400 bootstrap resamples of firms.

    Args:
        pds: A PD table with `firm_id`, `date` and columns such as `pd_12m`, as described for
            `label_outcomes`.
        events: One row per exit, with `firm_id`, `date` and `type`, as for `label_outcomes`.
        end: The last date up to which the events are complete, as for `label_outcomes`.
        by: A column of `pds`, or a list of columns, such as "sector". Each group of rows is then
            evaluated separately.
        seed: The random seed of the bootstrap.

    Returns:
        A DataFrame with one row per horizon and group. It has the `by` columns and these.

        - `horizon`: in months.
        - `forecasts`: the number of rows that have a PD and a known outcome.
        - `defaults`: the number of distinct defaults that followed them.
        - `accuracy_ratio`: NaN unless there are both defaulters and survivors.
        - `lower` and `upper`: the ends of its 95% interval. With fewer than twenty defaults, the
          interval is too narrow.

    Example:
        >>> pds = pd.DataFrame({"firm_id": list("ABCDE"), "date": "2015-12-31"})
        >>> pds["pd_12m"] = [0.3, 0.2, 0.1, 0.02, 0.01]
        >>> failed = pd.DataFrame({"firm_id": ["B"], "date": "2016-05-02", "type": "default"})
        >>> accuracy(pds, failed, end="2016-12-31")[["horizon", "defaults", "accuracy_ratio"]]
           horizon  defaults  accuracy_ratio
        0       12         1             0.5
    """
    sets = _sets(_labelled(checked_pds(pds, "pds", column_list(by)), events, end), column_list(by))
    return pd.DataFrame(
        labels | ranking(own, months, seed)
        for labels, own in sets
        for months in horizons_in(pds, "pds")
    )


@checks.takes_frames
def compare_pds(
    first: pd.DataFrame, second: pd.DataFrame, events: pd.DataFrame, *, end: Any, seed: int = 0
) -> pd.DataFrame:
    """Compare two models' accuracy ratios, with a confidence interval for the difference.

    Only the firms, dates and horizons that both tables have are used. The interval is a paired
    bootstrap: each of 400 resamples of firms is applied to both models, so the sampling noise that
    they share cancels.

    Args:
        first: A PD table, as described for `label_outcomes`.
        second: The other model's PD table, with the same firm ids.
        events: One row per exit, with `firm_id`, `date` and `type`, as for `label_outcomes`.
        end: The last date up to which the events are complete.
        seed: The random seed of the bootstrap.

    Returns:
        A DataFrame with one row per horizon, and these columns.

        - `horizon`: in months.
        - `forecasts` and `defaults`: the numbers of rows compared and of distinct defaults.
        - `first` and `second`: the two accuracy ratios.
        - `gain`: `second` minus `first`.
        - `lower` and `upper`: the ends of the 95% interval of `gain`.

    Example:
        >>> better = pds.assign(pd_12m=[0.1, 0.2, 0.1, 0.02, 0.01])
        >>> compare_pds(pds, better, failed, end="2016-12-31")[["first", "second", "gain"]]
           first  second  gain
        0    0.5     1.0   0.5
    """
    horizons = {
        months: name for months, name in horizons_in(first, "first").items() if name in second
    }
    ours, theirs = (
        checked_pds(table, name).assign(firm_id=checks.identifiers(table, name))[
            ["firm_id", "date", *horizons.values()]
        ]
        for table, name in ((first, "first"), (second, "second"))
    )
    ids, caveats = respelt(theirs["firm_id"], ours["firm_id"], "second", "first")
    warn_of(caveats)
    both = ours.merge(theirs.assign(firm_id=ids), on=["firm_id", "date"], suffixes=("", "_second"))
    if both.empty or not horizons:
        raise InputError(
            "first and second share no forecast. Give them the same ids, dates and columns like"
            " pd_12m."
        )
    labelled = _labelled(both, events, end)
    table = []
    for months, column in horizons.items():
        rows, defaulted, counts = judged_rows(
            labelled, months, columns := [column, f"{column}_second"]
        )
        before, after = rows[columns].to_numpy().T
        table.append(counts | paired_gain(before, after, defaulted, rows["firm_id"], seed))
    return pd.DataFrame(table)


@checks.takes_frames
def grade_calibration(pds: pd.DataFrame, events: pd.DataFrame, *, end: Any) -> pd.DataFrame:
    """Test whether the one-year PDs in each rating grade match the realised default rate.

    Each forecast is assigned to the grade that its PD implies. Only one month end per year is used
    for each firm, so that the one-year outcomes do not overlap.

    Args:
        pds: A PD table with the column `pd_12m`, as described for `label_outcomes`.
        events: One row per exit, with `firm_id`, `date` and `type`, as for `label_outcomes`.
        end: The last date up to which the events are complete.

    Returns:
        A DataFrame with one row per grade that occurs, and a last row "All".

        - `rating`: the grade.
        - `forecasts` and `defaults`: the numbers of firm-years and of defaults among them.
        - `mean_pd` and `default_rate`: the predicted and the realised default rate.
        - `lower` and `upper`: the ends of the 95% Jeffreys interval of the default rate.
        - `jeffreys_p`: the p-value of the Jeffreys test. It is small if the PDs were too low.
        - `brier`: the Brier score, which is the mean squared error of the PDs.
        - `brier_skill`: the share by which that error is lower than if every firm had been given
          the realised default rate.

    Example:
        >>> total = grade_calibration(pds, failed, end="2016-12-31").iloc[-1]
        >>> print(total["rating"], round(total["mean_pd"], 3), total["default_rate"])
        All 0.126 0.2
    """
    return yearly_grades(_labelled(checked_pds(pds, "pds", ["pd_12m"]), events, end))


@checks.takes_frames
def rating_migration(pds: pd.DataFrame, events: pd.DataFrame, *, end: Any) -> pd.DataFrame:
    """Count the one-year transitions between PD-implied ratings.

    One month end per year is used for each firm, so that the transitions do not overlap.

    Args:
        pds: A PD table with the column `pd_12m`, as described for `label_outcomes`. Its dates must
            be regularly spaced.
        events: One row per exit, with `firm_id`, `date` and `type`, as for `label_outcomes`.
        end: The last date up to which the events are complete.

    Returns:
        A DataFrame with one row per transition that occurred, and these columns.

        - `from`: the rating at the start of the year.
        - `to`: the rating a year later, or "Default", "Other exit" or "No PD".
        - `firms`: the number of such transitions, summed over the years.

    Example:
        >>> moves = rating_migration(pds, failed, end="2016-12-31")
        >>> print(moves.query("to == 'Default'")["firms"].sum())
        1
    """
    last_date = checks.one_date(end, "end")
    rows, exits = _by_life(checked_pds(pds, "pds", ["pd_12m"]), events, last_date)
    if is_irregular(rows["firm_id"], rows["date"]):
        raise InputError(f"pds {IRREGULAR}")
    rows = rows[["firm_id", "pd_12m"]].assign(date=rows["date"] + pd.offsets.MonthEnd(0))
    return migration(yearly(rows), exits, last_date)


@checks.takes_frames
def walk_forward_pds(
    panel: pd.DataFrame, events: pd.DataFrame, forecast: Forecaster, *, cut_offs: Sequence[Any]
) -> pd.DataFrame:
    """Produce out-of-time PDs from any model by refitting it at a series of cut-off dates.

    At each cut-off, your model is fitted to the data known by then, and forecasts the rows from
    that cut-off until the next. Pass the result to `accuracy` or `compare_pds`.

    Args:
        panel: One row per firm and date, with `firm_id`, `date` and the covariates. Note that a
            transform that was fitted to the whole panel, such as winsorisation, still lets later
            data leak into the forecasts.
        events: One row per exit, with `firm_id`, `date` and `type`.
        forecast: Your function `forecast(rows, events, cut_off, later_rows)`. It receives the
            panel's rows and the events up to and including the cut-off, the cut-off itself, and the
            rows to forecast. It must return a DataFrame with the index of `later_rows` and columns
            such as `pd_12m`.
        cut_offs: The dates on which to refit.

    Returns:
        A PD table of the panel's rows from the first cut-off onwards, with these columns.

        - `firm_id` and `date`.
        - The columns of PDs that `forecast` returned.
        - `fitted_to`: the cut-off of the fit that made the row's PDs.

    Example:
        >>> def base_rate(rows, known, cut_off, later):
        ...     return pd.DataFrame({"pd_12m": len(known) / 5}, later.index)
        >>> years = pd.concat([pds, pds.assign(date="2016-12-31")])
        >>> found = walk_forward_pds(years, failed, base_rate, cut_offs=years["date"].unique())
        >>> found.groupby("fitted_to")["pd_12m"].mean().tolist()
        [0.0, 0.2]
    """
    checks.require_columns(panel, "panel", ["firm_id", "date"])
    checks.require_columns(events, "events", ["firm_id", "date", "type"])
    rows = panel.assign(date=checks.dates(panel, "panel")).reset_index(drop=True)
    event_dates = checks.dates(events, "events")
    cuts = sorted(
        {checks.one_date(cut, "cut_offs") for cut in np.ravel(np.array(cut_offs, object))}
    )
    parts = []
    for cut, stop in zip(cuts, [*cuts[1:], pd.Timestamp.max], strict=False):
        later = rows[rows["date"].between(cut, stop, "left")]
        if later.empty:
            raise InputError(
                f"panel has no rows to forecast from the cut-off {cut:%Y-%m-%d}. Leave that one"
                " out."
            )
        found = forecast(rows[rows["date"] <= cut], events[event_dates <= cut], cut, later)
        if not isinstance(found, pd.DataFrame) or not found.index.sort_values().equals(later.index):
            raise InputError(
                "forecast must return a DataFrame with the index of the later rows that it was"
                " given."
            )
        columns = list(horizons_in(found, "What forecast returned").values())
        parts.append(later[["firm_id", "date"]].join(found[columns]).assign(fitted_to=cut))
    if not parts:
        raise InputError("cut_offs is empty. Give the dates of the refits.")
    return pd.concat(parts, ignore_index=True)
