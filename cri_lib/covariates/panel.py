"""Build the panel of the report's sixteen covariates from cleaned tables and DTD.

This module fits the transforms, such as the winsorisation limits, and `finishing.py` applies them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cri_lib._support.arrays import fractional_month, month_number
from cri_lib._support.checks import require_columns
from cri_lib._support.pieces import firm_blocks
from cri_lib.covariates import gaps, transforms
from cri_lib.covariates.economy import economy_medians, macro_days, macro_months
from cri_lib.covariates.edits import DROPPED, LABELS, edits_between, overlaid, touched
from cri_lib.covariates.finishing import (
    TOPIC,
    finished,
    levels_and_trends,
    relative_to_economy,
    transformed_macro,
)
from cri_lib.covariates.kalman import fit_imputer
from cri_lib.covariates.names import (
    COVARIATES,
    FIRM_SPECIFIC,
    UNBOUNDED,
    covariates_in,
)
from cri_lib.covariates.options import CovariateOptions
from cri_lib.covariates.raw import (
    acquirers_measures,
    labelled,
    month_grid,
    monthly_measures,
    raw_measures,
)
from cri_lib.covariates.transforms import Transforms, fit_bounds
from cri_lib.errors import InputError
from cri_lib.merton.definition import Definition
from cri_lib.merton.from_tables import Distances, dtd_on_days
from cri_lib.reference import DEFAULT
from cri_lib.treatment.cleaned import Cleaned
from cri_lib.treatment.options import Audit


@dataclass(frozen=True)
class Panels:
    """The covariates of every firm-month, and the cross-sectional medians that go with them.

    `panel` is what PDs are computed from, and has acquirers on their merger-adjusted statements.
    `calibration_panel` is what models are fitted to. It leaves out the months of a merger
    treatment, and uses no adjusted statement. `panel_edits` is the table of `edits_between`, if a
    user has edited either panel in a notebook.
    """

    panel: pd.DataFrame
    calibration_panel: pd.DataFrame
    economy_medians: pd.DataFrame
    sector_medians: pd.DataFrame
    covariate_audit: pd.DataFrame
    panel_edits: pd.DataFrame | None = None

    @property
    def rows_to_fit(self) -> pd.DataFrame:
        """The `calibration_panel` without the covariates that a user dropped."""
        return self.calibration_panel.drop(
            columns=touched(self.panel_edits, DROPPED), errors="ignore"
        )

    def following(
        self, panel: pd.DataFrame, calibration: pd.DataFrame, edits: pd.DataFrame | None
    ) -> "Panels":
        """Keep only the rows of two edited panels, and take their new or changed columns."""
        if edits is None:
            return self
        rows = overlaid(self.calibration_panel, calibration, edits, "inner")
        return replace(
            self,
            panel=overlaid(self.panel, panel, edits, "inner"),
            calibration_panel=rows,
            sector_medians=(
                gaps.sector_medians(rows) if len(self.sector_medians) else self.sector_medians
            ),
            panel_edits=pd.concat([self.panel_edits, edits], ignore_index=True),
        )

    def with_panel(self, panel: pd.DataFrame) -> "Panels":
        """Apply the edits made to `panel` in chapter 3c, to the rows both to score and to fit."""
        require_columns(panel, "panel", self.panel.columns.intersection(LABELS))
        found = self.following(panel, panel, edits_between(self.panel, panel))
        return replace(
            found,
            panel=found.panel[panel.columns],
            calibration_panel=found.calibration_panel[panel.columns],
        )

    def with_calibration(self, rows: pd.DataFrame | None) -> "Panels":
        """Apply the edits made in chapter 3d to the `rows` to fit.

        A row that was left out there is blank in the columns that were added or changed there. A
        covariate of the report that chapter 3c dropped returns as zeros, like one that the data
        lack.
        """
        edits = None if rows is None else edits_between(self.calibration_panel, rows)
        absent = {
            name: 0.0 for name in COVARIATES if name not in self.panel and len(self.sector_medians)
        }
        whole = replace(
            self,
            panel=self.panel.assign(**absent),
            calibration_panel=self.calibration_panel.assign(**absent),
        )
        return (
            whole
            if edits is None
            else whole.following(overlaid(whole.panel, rows, edits, "left"), rows, edits)
        )

    def blanks(self) -> list[str]:
        """Return a warning for each economy in which some covariate never has a value."""
        counts = self.panel.groupby("economy", observed=True)[covariates_in(self.panel)].count()
        return [
            f"{economy} has no value at all of {', '.join(row.index[row == 0])}, so none of its"
            " rows can be fitted. Run `cri check`, and see whether the dates and ids of the tables"
            " behind it match the market's."
            for economy, row in counts.iterrows()
            if (row == 0).any()
        ]


def build_panels(
    cleaned: Cleaned,
    distances: Distances,
    options: CovariateOptions,
    fitted: Transforms | None = None,
) -> tuple[Panels, Transforms]:
    """Build the report's sixteen covariates for every firm and month end (sections 2.1 and 3.1).

    The covariates are winsorised, and blanks are filled from the firm's own last twelve months.

    Args:
        cleaned: The cleaned tables, from `clean` or `Run.cleaned`.
        distances: The distances to default, from `distances`.
        options: A run's settings. This step reads `calibration_end`, `level_months`, `winsor_tail`,
            `winsor_tails`, `imputer` and the economies' rules.
        fitted: The transformations from an earlier call, to apply unchanged. With None they are
            fitted to the months up to `calibration_end`.

    Returns:
        A pair. The second item holds the transformations (winsorisation `bounds` and
        `rate_scales`), and the first holds these tables.

        - `panel`: one row per firm and month end, from which PDs are computed.
        - `calibration_panel`: the rows to fit. It leaves out the months of a merger treatment, and
          those in which the Kalman filter filled a value that the firm's own past could not.
        - `economy_medians` and `sector_medians`: the monthly cross-sectional medians.
        - `covariate_audit`: how many values each rule changed.

    Chapter 3c shows it in use.
    """
    adjusted = acquirers_measures(cleaned, distances)
    return panels_from(
        monthly_measures(cleaned, distances), adjusted, cleaned, distances, options, fitted
    )


def panels_from(
    months: pd.DataFrame,
    adjusted: pd.DataFrame,
    cleaned: Cleaned,
    distances: Distances,
    options: CovariateOptions,
    fitted: Transforms | None = None,
) -> tuple[Panels, Transforms]:
    """Do the work of `build_panels`, given `monthly_measures` and `acquirers_measures`."""
    rules = options.rules()
    audit = Audit()
    medians = economy_medians(months)
    macro = macro_months(cleaned.macro)
    end = options.end(cleaned)
    given = fitted is not None
    defaulters = cleaned.events.loc[
        (cleaned.events["type"] == DEFAULT) & (cleaned.events["date"] <= end), "firm_id"
    ]
    if fitted is None:
        definition = Definition.of(distances.dtd_definition)._replace(
            level_months=options.level_months
        )
        fitted = replace(
            _fit(months, medians, macro, defaulters, options, end), definition=definition.table()
        )
    fitted.require_measured_alike(distances)

    macro = transformed_macro(macro, fitted, rules)
    audit.record(
        TOPIC, "Index return winsorised at 5% and 95%", macro["winsorised"], "economy-months"
    )

    def all_finished(measured: pd.DataFrame, by: Transforms, counted: Audit) -> pd.DataFrame:
        blocks = (relative_to_economy(block, medians) for block in firm_blocks(measured))
        return pd.concat(
            [finished(block, macro, by, rules, counted) for block in blocks], ignore_index=True
        )

    if options.imputer == "kalman" and not given:
        fitted = replace(
            fitted,
            imputer=fit_imputer(all_finished(months[months["date"] <= end], fitted, Audit())),
        )
    panel = all_finished(months, fitted, audit)
    del months
    audit.record(
        TOPIC,
        "Kept out of calibration during a merger treatment",
        panel["in_merger"],
        "firm-months",
    )
    calibration = panel[~(panel["in_merger"] | panel.get("imputed", False))].reset_index(drop=True)

    if len(adjusted):
        rows = panel.index[panel["firm_id"].isin(adjusted["firm_id"].unique())]
        panel.loc[rows] = all_finished(adjusted, fitted, Audit()).set_index(rows)
    return (
        Panels(panel, calibration, medians, gaps.sector_medians(calibration), audit.table()),
        fitted,
    )


def _fit(
    months: pd.DataFrame,
    medians: pd.DataFrame,
    macro: pd.DataFrame,
    defaulters: pd.Series,
    options: CovariateOptions,
    end: pd.Timestamp,
) -> Transforms:
    known = (months["date"] <= end).to_numpy()
    macro = macro[macro["date"] <= end]
    if not known.any():
        raise InputError(
            f"No firm has a whole month of data by {end:%Y-%m-%d}. Check calibration_end and the"
            " market table."
        )
    unavailable = transforms.find_unavailable(months, known, defaulters)
    of_measures = []
    of_firms = []
    for economy, rows in months.groupby("economy").indices.items():
        own = relative_to_economy(months.iloc[rows[known[rows]]], medians)
        of_measures.append(
            fit_bounds(own, {economy: {m: options.tail(economy, f"{m}_level") for m in UNBOUNDED}})
        )
        tails = {economy: {name: options.tail(economy, name) for name in FIRM_SPECIFIC}}
        of_firms.append(
            fit_bounds(
                levels_and_trends(own, of_measures[-1], unavailable, options.level_months), tails
            )
        )
    index_tails = options.rules()["index_return_tail"]
    index_bounds = fit_bounds(
        macro, {e: {"index_return": tail} for e, tail in index_tails.items() if tail}
    )
    bounds = pd.concat([*of_measures, *of_firms, index_bounds], ignore_index=True)
    return Transforms(bounds, transforms.fit_rate_scales(macro), unavailable)


def daily_panel(
    cleaned: Cleaned,
    distances: Distances,
    days: pd.DataFrame,
    economy_medians: pd.DataFrame,
    fitted: Transforms,
    rules: pd.DataFrame,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Compute some firms' covariates at all their month ends, and on the given `days`.

    `days` has a `firm` number and a `date` on which that firm is listed. The cross-sectional
    medians, and the firm's sigma and delta, are those of the last month end.
    """
    fitted.require_measured_alike(distances)
    months = month_grid(cleaned, cleaned.firms.loc[np.unique(days["firm"])])
    daily = labelled(cleaned, days["firm"].to_numpy(), days["date"])
    daily["previous"] = np.searchsorted(months["firm"], daily["firm"]) + daily["age"] - 1
    daily["elapsed"] = fractional_month(daily["date"]) - month_number(daily["date"]) + 1
    grid = pd.concat(
        [months.assign(previous=months.index - 1, elapsed=1.0), daily], ignore_index=True
    )

    between = daily[daily["elapsed"] < 1]
    figures = cleaned.scored_statements
    dtd = pd.concat([distances.merged_dtd, distances.dtd]).drop_duplicates(["firm_id", "date"])
    macro = macro_months(cleaned.macro)
    if len(between):
        dtd = pd.concat(
            [dtd, dtd_on_days(cleaned, figures, dtd, between, fitted.definition)], ignore_index=True
        )
        macro = pd.concat(
            [macro, macro_days(cleaned.macro, between["date"].unique())], ignore_index=True
        )
    rows = relative_to_economy(raw_measures(cleaned, grid, figures, dtd), economy_medians)
    panel = finished(rows, transformed_macro(macro, fitted, rules), fitted, rules, Audit())
    return panel[: len(months)], panel[len(months) :].reset_index(drop=True)
