"""Convert a user's own ("ready-made") panel or PD table to the layout of the pipeline's tables.

Such a table has the user's own ids. A firm that returns after an exit is given a new life here,
which is a new listing spell with its own id, by the same rules as in the pipeline.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import latest_rows, month_end, month_number, months_apart
from cri_lib.covariates.names import COVARIATES, columns_of, covariates_in
from cri_lib.covariates.panel import Panels
from cri_lib.covariates.transforms import Transforms
from cri_lib.errors import InputError, suggest
from cri_lib.inputs.schema import PD_COLUMN, PD_COLUMNS, no_statements
from cri_lib.inputs.value_checks import IRREGULAR, is_irregular
from cri_lib.intensity.model import Model
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.intensity.outcomes import matched_events
from cri_lib.measures.scoring import ModelSet, Scores
from cri_lib.reference import FINANCIAL
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.cleaning import life_names
from cri_lib.treatment.lives import lives
from cri_lib.treatment.options import Audit, TreatmentOptions

UNSTATED = "unstated"
ONE_GROUP = "all"
_DESCRIPTIONS = ["economy", "domicile", "sector", "name", "ticker"]


def by_life(
    table: pd.DataFrame, events: pd.DataFrame, end: pd.Timestamp
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give each life of a firm its own id, and return the rows and their exits under those ids.

    `events` is the result of `matched_events`.
    """
    firm, ids = pd.factorize(checks.identifiers(table, "the table"))
    known = events[events["date"] <= end]
    known = known.assign(firm=ids.get_indexer(known["firm_id"]))
    if len(known) and len(table) and (known["firm"] < 0).all():
        raise InputError(
            f"No firm with an event has a row: events has ids like '{known['firm_id'].iloc[0]}',"
            f" and the table like '{ids[0]}'. Write them alike in both."
        )
    known = known.loc[known["firm"] >= 0, ["firm", "date", "type"]]
    rows = pd.DataFrame({"firm": firm, "date": table["date"].array})
    # A firm must have been listed at its first event, even if its rows start later.
    seen = pd.concat(
        [
            rows[rows["firm"].isin(known["firm"])],
            known.groupby("firm", as_index=False)["date"].min(),
        ]
    )
    seen = seen.sort_values(["firm", "date"])
    spans = lives(
        seen, known, np.zeros(len(ids), int), TreatmentOptions(), Audit(), suspensions=False
    )
    rows["life"] = latest_rows(spans["listed"].to_numpy(), spans["start"], firm, rows["date"])
    names = (
        rows[["firm", "life"]].drop_duplicates().sort_values(["firm", "life"], ignore_index=True)
    )
    names["firm_id"] = life_names(pd.Series(ids[names["firm"]]))
    exits = names.join(spans, on="life").dropna(subset="date")[["firm_id", "date", "type"]]
    return table.assign(firm_id=rows.merge(names, how="left")["firm_id"].array), exits.reset_index(
        drop=True
    )


@dataclass(frozen=True)
class ReadyMade(Cleaned):
    """A user's own table, in a form that can take the place of the cleaned data.

    Attributes:
        rows: The table's rows, by life and dated at month ends.
        months: The number of months between a firm's consecutive rows.
    """

    rows: pd.DataFrame = field(kw_only=True)
    months: int = field(kw_only=True)

    @property
    def periods_per_year(self) -> int:
        """The number of rows per firm and year, which is 12, 4 or 1."""
        return 12 // self.months

    @property
    def report_rules(self) -> bool:
        """Whether the report's rules apply, which needs a panel with the columns of chapter 3c."""
        return _has_report_covariates(self.rows)

    def panels(self) -> Panels:
        """Return the rows as covariate panels, without winsorising or imputing anything."""
        rows = self.rows.assign(replaceable=False)
        return Panels(rows, rows, pd.DataFrame(), pd.DataFrame(), pd.DataFrame())

    def scores(self) -> Scores:
        """Return the PDs that the user's rows contain."""
        columns = ["firm_id", "date", *PD_COLUMNS, *self.rows.filter(regex=PD_COLUMN)]
        rows = self.rows.reindex(columns=list(dict.fromkeys(columns)))
        return Scores.of(
            rows.assign(basis=np.where(rows["pd_12m"].isna(), "missing", "own")), self.firms
        )


def without_transforms(models: dict[str, Model]) -> ModelSet:
    """Wrap models fitted to a user's own panel in a `ModelSet`, with no transforms or medians."""
    unavailable = pd.DataFrame({"group": [], "measure": []}, dtype="str")
    nothing = unavailable[["group"]]
    return ModelSet(models, Transforms(nothing, nothing, unavailable), nothing, nothing, nothing)


def _at_month_ends(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Keep each firm's last row of each month, dated at the month end, and add to the `notes`."""
    rows = table.sort_values(["firm_id", "date"], ignore_index=True)
    if is_irregular(rows["firm_id"], rows["date"]):
        notes.append(f"Each row counts for its own month alone. The table {IRREGULAR}")
    ends = month_end(month_number(rows["date"]))
    if early := int((ends - rows["date"] > pd.Timedelta(days=7)).sum()):
        notes.append(f"{early:,} rows are dated within a month, and count from its end.")
    rows = rows.assign(date=ends).drop_duplicates(["firm_id", "date"], keep="last")
    if len(rows) < len(table):
        notes.append(
            f"{len(table) - len(rows):,} rows are not used, since their firm has a later one in the"
            " month."
        )
    return rows.reset_index(drop=True)


def _has_report_covariates(panel: pd.DataFrame) -> bool:
    return {*COVARIATES, "economy", FINANCIAL} <= set(panel.columns)


def groups_of(rows: pd.DataFrame, options: CalibrationOptions) -> pd.Series | str:
    """Return each row's calibration group, or the single name "all" if there are no groups."""
    if _has_report_covariates(rows):
        groups = rows["economy"].map(options.rules()["group"])
        advice = "is in no calibration group. Put it in one with the economies setting."
        checks.refuse_rows(rows, "panel", "economy", groups.isna(), advice)
        return groups
    if "group" not in rows:
        return ONE_GROUP
    groups = rows["group"].astype("str")
    unfit = ~groups.str.fullmatch(r"\w[\w -]*", na=False) | (groups == "index")
    checks.refuse_rows(
        rows, "panel", "group", unfit, "will name a model's file. Use letters, digits and spaces."
    )
    return groups


def ready_made(
    table: pd.DataFrame, events: pd.DataFrame, end: pd.Timestamp, options: CalibrationOptions
) -> tuple[ReadyMade, list[str]]:
    """Convert a table and its events to a `ReadyMade`, with a list of the assumptions made.

    `end` is the last date up to which the events are complete.
    """
    events, notes = matched_events(table, "panel", events, end)
    dated = table.assign(
        firm_id=checks.identifiers(table, "panel"), date=checks.dates(table, "panel")
    )
    dated = _at_month_ends(dated.assign(group=groups_of(table, options)), notes)
    offered = covariates_in(dated)
    for name in options.leave_out:
        if {name, *columns_of(name)}.isdisjoint(offered):
            raise InputError(
                f"leave_out names '{name}', which is not in the panel. {suggest(name, offered)}"
            )
    rows, exits = by_life(dated, events, end)
    rows = rows.assign(**dict.fromkeys({"economy", "sector"} - set(rows.columns), UNSTATED))
    labels = rows.reindex(columns=["firm_id", "group", *_DESCRIPTIONS]).astype("str")
    firms = labels.assign(listed_id=dated["firm_id"]).groupby("firm_id", sort=False).last()
    firms = firms.fillna({"economy": UNSTATED, "sector": UNSTATED})
    firms = firms.assign(
        domicile=firms["domicile"].fillna(firms["economy"]),
        start=rows.groupby("firm_id")["date"].min(),
        left_on=exits.set_index("firm_id")["date"],
        last_month=end,
    ).reset_index()
    months = months_apart(rows["firm_id"], rows["date"])
    day, dates = pd.factorize(rows["date"], sort=True)
    market = rows.reindex(columns=["date", "market_cap"]).assign(
        firm=pd.factorize(rows["firm_id"])[0], trading_day=day
    )
    days = pd.DataFrame({"date": dates, "number": range(len(dates))})
    statements = no_statements().assign(firm=0)
    found = ReadyMade(
        firms,
        market,
        statements,
        statements,
        exits.assign(kind=exits["type"], left_on=exits["date"]),
        macro=pd.DataFrame(columns=["economy"]),
        audit=pd.DataFrame(),
        calendar=firms[["economy"]].drop_duplicates().merge(days, how="cross"),
        rows=rows,
        months=months,
    )
    return found, notes
