"""Compute the PDs of every firm-month from the fitted models (report section 3.1).

If a firm still lacks a few covariates, they are replaced by the medians of its sector. The *guard*
keeps such replacements from causing jumps: a PD that rests on sector medians or imputed values is
withheld if it is too far from the firm's last accepted PD (see `within_guard`). Each row's `basis`,
one of `BASES`, records how its PDs were made or why it has none.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cri_lib._support.arrays import Flags, Floats
from cri_lib._support.checks import firm_rows
from cri_lib._support.parallel import each
from cri_lib._support.pieces import firm_blocks
from cri_lib.covariates.gaps import with_sector_medians
from cri_lib.covariates.names import FIRM_SPECIFIC
from cri_lib.covariates.panel import Panels
from cri_lib.covariates.transforms import Transforms
from cri_lib.inputs.schema import HORIZONS, PD_COLUMN, PD_COLUMNS
from cri_lib.intensity.groups import with_economy_terms
from cri_lib.intensity.model import Model
from cri_lib.reference import group_name


@dataclass(frozen=True)
class ModelSet:
    """The fitted models, with the cross-sectional statistics needed to score one firm alone.

    Attributes:
        models: The model of each calibration group.
        transforms: The fitted transforms of the covariates, such as the winsorisation limits.
        pooled_deltas: The monthly pooled estimates of delta, which DTD needs.
        economy_medians: Each economy's monthly medians, such as those of DTD and market cap.
        sector_medians: The monthly medians that replace missing covariates.
        supplied: The covariates in use that a notebook cell added or changed. The library cannot
            compute these for other days.
    """

    models: dict[str, Model]
    transforms: Transforms
    pooled_deltas: pd.DataFrame
    economy_medians: pd.DataFrame
    sector_medians: pd.DataFrame
    supplied: tuple[str, ...] = ()


BASES = {
    "own": "From the firm's own covariates",
    "sector_median": "With sector medians for some covariates",
    "imputed": "With imputed values for covariates that the firm has long lacked",
    "guarded": "No PD: sector medians or imputed values would have moved it too far",
    "missing": "No PD: too many covariates are missing",
    "no_model": "No PD: the calibration group has no model",
}
EXTRAPOLATED = "extrapolated_after"
BORROWED = ["sector_median", "imputed"]
_HIGH_PD, _RELATIVE_LIMIT, _ABSOLUTE_LIMIT = 0.01, 0.1, 0.001


@dataclass(frozen=True)
class Scores:
    """The month-end PDs of a run, in two layouts.

    Args:
        pd_with_basis: Every firm-month by life, as `month_end_pds` returns them. The column `basis`
            says how the PDs were made, or why there are none.
        pd: A PD table of only the firm-months that have PDs, under the ids of your input files.

    The chapter "One firm's report" shows it in use.
    """

    pd_with_basis: pd.DataFrame
    pd: pd.DataFrame

    @classmethod
    def of(cls, rows: Any, firms: Any) -> "Scores":
        """Build both layouts from the rows by life.

        Args:
            rows: The result of `month_end_pds`.
            firms: The table `cleaned.firms`.

        Returns:
            A `Scores` object.
        """
        return cls(rows, published(rows, firms))


def same_pds(ours: pd.DataFrame, theirs: pd.DataFrame) -> Flags:
    """Flag the rows whose PDs, missing ones included, agree in two tables of the same length."""
    first, second = (rows.reindex(columns=PD_COLUMNS) for rows in (ours, theirs))
    return np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True).all(axis=1)


def within_guard(pds: Any, last: Any) -> Any:
    """Check whether PDs made with replaced covariates are close enough to the `last` PDs.

    The limit is 10% of the last PD if that was 100 bp or more, and 10 bp otherwise.
    """
    return ~(
        np.abs(pds - last) >= np.where(last >= _HIGH_PD, _RELATIVE_LIMIT * last, _ABSOLUTE_LIMIT)
    )


def passes_guard(firm: np.ndarray, pds: Floats, replaced: Flags) -> Flags:
    """Flag the PDs that the guard accepts, comparing each with its firm's last accepted PD.

    Only the `replaced` rows are tested. The rows must be sorted by firm and date.
    """
    stands = ~np.isnan(pds)
    last_own = np.maximum.accumulate(np.where(stands & ~replaced, np.arange(len(pds)), -1))
    last_accepted = -1
    for row in np.flatnonzero(stands & replaced).tolist():
        before = max(last_own[row], last_accepted)
        if before >= 0 and firm[before] == firm[row]:
            stands[row] = within_guard(pds[row], pds[before])
        last_accepted = row if stands[row] else last_accepted
    return stands


def by_model(
    rows: pd.DataFrame, models: Mapping[str, Model], rules: pd.DataFrame
) -> Iterator[tuple[Flags, Model, pd.DataFrame]]:
    """Yield, for each group with a model, a mask of its rows, the model, and those rows.

    The rows gain any economy-specific columns that the model needs.
    """
    for group, model in models.items():
        if (chosen := (rows["group"] == group).to_numpy()).any():
            yield chosen, model, with_economy_terms(rows[chosen], rules, model.covariates)


def unguarded_pds(
    panel: pd.DataFrame,
    sector_medians: pd.DataFrame,
    models: Mapping[str, Model],
    rules: pd.DataFrame,
) -> pd.DataFrame:
    """Add to a panel its PDs at the `HORIZONS` (report Eq. 9) and `basis`, before the guard.

    In the rows marked `replaceable`, missing covariates are first replaced by sector medians.
    """
    replaced = np.zeros(len(panel), dtype=bool)
    rows = panel.copy()
    for chosen, model, own in by_model(panel, models, rules):
        replaced[chosen] = own[list(model.covariates)].isna().any(axis=1) & own["replaceable"]
    if replaced.any():
        rows.loc[replaced, FIRM_SPECIFIC] = with_sector_medians(panel[replaced], sector_medians)[
            FIRM_SPECIFIC
        ]
    pds = np.full((len(panel), len(HORIZONS)), np.nan)
    reach = np.zeros(len(panel), dtype=np.int16)
    for chosen, model, own in by_model(rows, models, rules):
        months = 12 // model.periods_per_year
        whole = np.array(HORIZONS) % months == 0
        pds[np.ix_(chosen, whole)] = model.predict(own, np.array(HORIZONS)[whole] // months)
        reach[chosen] = months * model.extrapolated_after
    reasons = [
        ~panel["group"].isin(list(models)),
        np.isnan(pds[:, -1]),
        replaced,
        panel.get("imputed", False),
    ]
    basis = np.select(reasons, ["no_model", "missing", *BORROWED], "own")
    return rows.assign(
        **dict(zip(PD_COLUMNS, pds.T, strict=True)), basis=basis, extrapolated_after=reach
    )


def withhold(rows: pd.DataFrame, stands: Flags) -> pd.DataFrame:
    """Remove the PDs that the guard did not accept, and set their `basis` to "guarded"."""
    guarded = ~stands & rows["basis"].isin(BORROWED)
    return rows.assign(
        **{c: rows[c].mask(guarded) for c in PD_COLUMNS},
        basis=rows["basis"].mask(guarded, "guarded"),
    )


def guarded_months(rows: pd.DataFrame) -> pd.DataFrame:
    """Apply the guard to a result of `unguarded_pds` that has consecutive month ends."""
    replaced = rows["basis"].isin(BORROWED).to_numpy()
    return withhold(
        rows, passes_guard(pd.factorize(rows["firm_id"])[0], rows["pd_12m"].to_numpy(), replaced)
    )


def under_listed_ids(rows: pd.DataFrame, firms: pd.DataFrame) -> pd.DataFrame:
    """Replace the ids of lives, such as `A#2`, with the user's own ids."""
    listed = rows["firm_id"].map(firms.set_index("firm_id")["listed_id"])
    return rows.assign(firm_id=listed.astype("str")).reset_index(drop=True)


def name_columns(firms: pd.DataFrame) -> list[str]:
    """List the columns that name a firm, which are `name` and, if any firm has one, `ticker`."""
    return ["name", "ticker"] if firms["ticker"].notna().any() else ["name"]


def extrapolation_notes(models: Mapping[str, Model]) -> list[str]:
    """List a caveat for each model whose PDs at the longest horizons are extrapolated."""
    return [
        f"{group_name(group)}: the fit followed firms for {months} months at most. PDs and spreads "
        "for longer horizons are extrapolated."
        for group, model in models.items()
        if (months := model.extrapolated_after * 12 // model.periods_per_year) < max(HORIZONS)
    ]


def published(rows: pd.DataFrame, firms: pd.DataFrame) -> pd.DataFrame:
    """Keep only the rows that have PDs, under the user's ids, as in `pd.parquet`."""
    return under_listed_ids(
        rows[["firm_id", "date", *rows.filter(regex=PD_COLUMN)]].dropna(subset="pd_12m"), firms
    )


def models_of(groups: pd.Series, models: Mapping[str, Model]) -> dict[str, Model]:
    """Select the models of the given groups, so that a parallel task carries no others."""
    return {group: models[group] for group in groups.unique() if group in models}


def _block_pds(
    panel: pd.DataFrame,
    sector_medians: pd.DataFrame,
    models: Mapping[str, Model],
    rules: pd.DataFrame,
) -> pd.DataFrame:
    return guarded_months(unguarded_pds(panel, sector_medians, models, rules))[
        ["firm_id", "date", *PD_COLUMNS, "basis", EXTRAPOLATED]
    ]


def month_end_pds(
    panel: pd.DataFrame,
    models: Mapping[str, Model],
    sector_medians: pd.DataFrame,
    rules: pd.DataFrame,
) -> pd.DataFrame:
    """Compute the PDs of each row of a covariate panel (report Eq. 9).

    If a row lacks a few covariates, they are replaced by sector medians. The PDs that result are
    withheld if they are too far from the firm's last accepted PD (report section 3.1).

    Args:
        panel: The covariates by life and month end, such as a run's table `panel`.
        models: The fitted models by calibration group.
        sector_medians: The medians that replace missing covariates, such as
            `Run.model_set.sector_medians`.
        rules: The result of `settings.rules()`.

    Returns:
        A DataFrame with one row for each row of `panel`, and these columns.

        - `firm_id` and `date`.
        - `pd_1m` to `pd_60m`: cumulative PDs as probabilities.
        - `basis`: "own", "sector_median" or "imputed" for the covariates behind the PDs. A row
          without PDs has "guarded" (they were withheld), "missing" (too many covariates are
          missing) or "no_model".
        - `extrapolated_after`: the longest time, in months, for which the calibration followed any
          firm. PDs for longer horizons are extrapolated.

    Chapter 3e shows it in use.
    """
    blocks = firm_blocks(firm_rows(panel, "panel"))
    tasks = ((block, sector_medians, models_of(block["group"], models), rules) for block in blocks)
    return pd.concat(each("monthly PDs", _block_pds, tasks, len(blocks)))


def monthly_pds(
    panels: Panels, models: Mapping[str, Model], firms: pd.DataFrame, rules: pd.DataFrame
) -> Scores:
    """Compute `month_end_pds`, and return them both by life and under the user's ids."""
    return Scores.of(month_end_pds(panels.panel, models, panels.sector_medians, rules), firms)
