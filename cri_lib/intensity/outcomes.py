"""What happened to each firm after each row of the panel (report 1.2).

`follow_firms` counts the periods from each row to the firm's first exit, and to the end of the
sample. `risk_sets` turns those counts into the survival and event terms of one intensity's
pseudo-likelihood.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import (
    Flags,
    Floats,
    Ints,
    last_whole_month,
    month_number,
    months_apart,
)
from cri_lib.errors import InputError
from cri_lib.inputs.value_checks import event_caveats, respelt, split_ids
from cri_lib.reference import DEFAULT, OTHER_EXIT
from cri_lib.treatment.lives import event_kinds

NEVER = 10**6
# The earliest day of the month on which its last trading day can fall, given holidays.
_EARLIEST_PERIOD_END = 20
_FEW = 0.1  # the share of firms whose rows may stop with no event before we warn
_USUALLY_UNSEEN = 0.2  # the share of defaults that may well come before a firm has a complete row


@dataclass(frozen=True)
class Outcomes:
    """The outcome of each panel row. Period 1 is the one that follows the row's date."""

    firm: Ints
    month: Ints  # calendar number of the row's own month
    observable: Ints  # whole periods between the row and the end of the sample
    exit_period: Ints  # when the firm first left: NEVER if it did not, 0 or less if it already had
    defaulted: Flags  # whether that exit was a default
    unmatched_events: int  # events of firms that have no row


def matched_events(
    rows: pd.DataFrame, name: str, events: pd.DataFrame, end: pd.Timestamp
) -> tuple[pd.DataFrame, list[str]]:
    """Respell the events' firm ids to match those of `rows`, and check that the tables agree.

    Returns the events, and caveats such as that many defaults are of firms with no row. `name` is
    what the messages call `rows`.
    """
    checks.require_columns(rows, name, ["firm_id", "date"])
    checks.require_columns(events, "events", ["firm_id", "date", "type"])
    ids = checks.identifiers(rows, name)
    dates = checks.dates(rows, name)
    event_ids, caveats = respelt(checks.identifiers(events, "events"), ids, "events", name)
    caveats += split_ids(ids.drop_duplicates(), name)
    matched = events.assign(firm_id=event_ids, date=checks.dates(events, "events"))
    defaults = event_kinds(events) == DEFAULT
    if rows.empty or events.empty:
        return matched, caveats
    # `isin` is much slower on pandas' string type than on objects.
    known = event_ids.astype(object).isin(ids.unique().astype(object))
    counted = defaults & matched["date"].between(dates.min(), min(end, dates.max()))
    if (lost := counted & ~known).sum() > max(_USUALLY_UNSEEN * counted.sum(), 2):
        caveats.append(
            f"{lost.sum():,} of the {counted.sum():,} defaults are of firms with no row in {name},"
            f" like '{event_ids[lost].iloc[0]}'. If those firms belong there, defaults are"
            " undercounted: check the ids. If the ids are right, the results describe only the"
            " other firms, and you may leave these events out."
        )
    spans = dates.groupby(ids.to_numpy()).agg(["max", "size"])
    stops_early = (spans["size"] > 1) & (
        spans["max"] < min(end, dates.max()) - pd.Timedelta(days=366)
    )
    silent = stops_early & ~spans.index.astype(object).isin(event_ids.astype(object))
    if silent.mean() > _FEW:
        caveats.append(
            f"The rows of {silent.sum():,} of the {len(silent):,} firms stop with no event, so"
            " those count as surviving. If they left the market, add events of the type"
            " other_exit."
        )
    return matched, caveats + event_caveats(
        matched["date"][known], defaults[known], dates.min(), end
    )


def period_caveats(panel: pd.DataFrame, end: pd.Timestamp, per_year: int) -> list[str]:
    """Return a caveat if a firm's rows lie further apart than `periods_per_year` implies."""
    dates = checks.dates(panel, "panel")
    firms = panel["firm_id"][dates <= end]
    months = months_apart(firms, dates[dates <= end])
    if per_year not in (12, 4) or months * per_year <= 12 or len(firms) <= 1.5 * firms.nunique():
        return []
    return [
        f"A firm's rows are {months} months apart, but periods_per_year is {per_year}, so horizons"
        f" count in shorter steps than the rows do. Set periods_per_year={12 // months} to make"
        " them alike."
    ]


def follow_firms(
    panel: pd.DataFrame, events: pd.DataFrame, end: pd.Timestamp, per_year: int
) -> Outcomes:
    """Match panel rows with their firm's first event on or before `end`."""
    if per_year not in (12, 4, 1):
        raise InputError(f"periods_per_year={per_year!r} is not supported. Use 12, 4 or 1.")
    checks.require_columns(panel, "panel", ["firm_id", "date"])
    checks.require_columns(events, "events", ["firm_id", "date", "type"])
    months = 12 // int(per_year)
    dates = checks.dates(panel, "panel")
    advice = (
        "is not a period end. Date each row at the end of the month in which its values were known."
    )
    checks.refuse_rows(panel, "panel", "date", dates.dt.day < _EARLIEST_PERIOD_END, advice)
    month = month_number(dates)
    firm, names = pd.factorize(checks.identifiers(panel, "panel"))
    repeated = pd.Series(firm * NEVER + month // months).duplicated()
    advice = (
        f"has a second row in one period. Keep one, or check periods_per_year (now {per_year})."
    )
    checks.refuse_rows(panel, "panel", "firm_id", repeated, advice)

    kind = event_kinds(events)
    event_dates = checks.dates(events, "events")
    event_firm = names.get_indexer(checks.identifiers(events, "events"))
    in_sample = (event_dates <= end).to_numpy()

    def first(of_kind: str) -> Ints:
        chosen = in_sample & (event_firm >= 0) & (kind == of_kind).to_numpy()
        when = np.full(len(names), NEVER)
        np.minimum.at(when, event_firm[chosen], month_number(event_dates)[chosen])
        return np.where(when[firm] == NEVER, NEVER, -((month - when[firm]) // months))

    default = first(DEFAULT)
    other = first(OTHER_EXIT)
    return Outcomes(
        firm=firm,
        month=month,
        observable=(last_whole_month(end) - month) // months,
        exit_period=np.minimum(default, other),
        # Both in one period count as a default (report 1.1).
        defaulted=(default <= other) & (default < NEVER),
        unmatched_events=int(np.sum(in_sample & (event_firm < 0))),
    )


@dataclass(frozen=True)
class RiskSets:
    """The terms of the pseudo-likelihood of one intensity (report Eq. 12).

    Row i adds a survival term at horizons 0 to `survived[i] - 1` and, if `event[i]`, an event term
    at horizon `survived[i]`. `design` holds a column of ones and then the covariates. `month` is
    the calendar number of the row's month, and `period_length` is in years.
    """

    design: Floats
    month: Ints
    survived: Ints
    event: Flags
    horizons: int
    period_length: float

    @property
    def period(self) -> Ints:
        """The calendar number of each row's period."""
        return self.month // round(12 * self.period_length)

    def take(self, rows: Flags | Ints | slice) -> "RiskSets":
        """Select some of the rows."""
        chosen = (
            np.ascontiguousarray(self.design[rows]),
            self.month[rows],
            self.survived[rows],
            self.event[rows],
        )
        return RiskSets(*chosen, self.horizons, self.period_length)

    def through(self, period: int) -> "RiskSets":
        """Select the rows up to this period, without copying. They must be in order of month."""
        return self.take(slice(np.searchsorted(self.period, period, side="right")))


def risk_sets(
    outcomes: Outcomes, rows: Flags | Ints, design: Floats, kind: str, horizons: int, per_year: int
) -> RiskSets:
    """Build the risk sets of one `kind` of intensity for `rows`, with the covariates `design`."""
    exit_period = outcomes.exit_period[rows]
    defaulted = outcomes.defaulted[rows]
    reach = np.minimum(outcomes.observable[rows], horizons)
    # A firm with an other exit did not default in that period. After a default, whether it would
    # have had an other exit is unknown.
    last_survived = exit_period - (defaulted if kind == DEFAULT else 1)
    event = (exit_period <= reach) & (defaulted == (kind == DEFAULT))
    return RiskSets(
        design,
        outcomes.month[rows],
        np.minimum(last_survived, reach),
        event,
        horizons,
        1 / per_year,
    )
