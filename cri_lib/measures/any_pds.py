"""Apply the methods of chapters 4, 5, 6 and 9 to any model's PD table.

Unlike those of `pd_tables`, these functions also take the cleaned data, which supply the firms'
domiciles, market caps and trading calendar.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cri_lib._support.arrays import month_end, month_number, positions
from cri_lib._support.parallel import each
from cri_lib.covariates.edits import KEYS
from cri_lib.covariates.raw import month_grid
from cri_lib.errors import InputError
from cri_lib.intensity.model import Model
from cri_lib.measures.daily import Daily, last_day, last_days
from cri_lib.measures.discounting import Curves
from cri_lib.measures.firm_ratings import Ratings, rate_firms
from cri_lib.measures.firm_spreads import SPREAD_COLUMNS, spreads_of
from cri_lib.measures.options import MeasureOptions
from cri_lib.measures.pd_tables import checked_pds, constant_intensities, horizons_in, spread_table
from cri_lib.measures.ready_made import ReadyMade
from cri_lib.measures.scoring import PD_COLUMNS, Scores, same_pds, under_listed_ids, unguarded_pds
from cri_lib.measures.vulnerability import vulnerability
from cri_lib.treatment.cleaned import Cleaned


def with_labels(pds: pd.DataFrame, cleaned: Cleaned) -> pd.DataFrame:
    """Convert a PD table to the ids of lives, and add each firm's economy and group.

    Args:
        pds: A PD table with the column `pd_12m`.
        cleaned: The cleaned data.

    Returns:
        The rows of `pds` by life, with three more columns.

        - `economy` and `group`: the firm's economy and calibration group.
        - `last_month`: the last month end that the prices of the firm's market cover. Its name can
          be given as `end` to `label_outcomes` or `accuracy`.

    Chapter 4 shows it in use.
    """
    rows = cleaned.by_life(checked_pds(pds, "pds", ["pd_12m"]), "pds")
    labels = cleaned.firms.set_index("firm_id")[["economy", "group", "last_month"]]
    return rows.drop(columns=labels.columns, errors="ignore").join(labels, on="firm_id")


def months_and_days(
    pds: pd.DataFrame, cleaned: Cleaned, settings: MeasureOptions
) -> tuple[Scores, Daily]:
    """Convert a PD table to the monthly and daily layouts that a run's own PDs have.

    The rows are by life, and a listed firm without a PD gets a row of missing values. If the table
    has at most one row per firm and month, its last month end is the only day of the daily layout,
    unless the prices are monthly too.
    """
    columns = list(dict.fromkeys([*KEYS, *PD_COLUMNS, *horizons_in(pds, "pds").values()]))
    rows = cleaned.by_life(checked_pds(pds, "pds", ["pd_12m"]), "pds").reindex(columns=columns)
    if rows["pd_12m"].isna().all():
        raise InputError("pds has no value of pd_12m. Give at least one firm a one-year PD.")
    firms = cleaned.firms
    ends = rows.assign(date=month_end(month_number(rows["date"])))
    has_days = ends.duplicated(KEYS).any()
    if has_days:
        is_last = rows["date"] == rows["date"].groupby(ends["date"]).transform("max")
        ends = ends[is_last & (ends["date"] <= cleaned.end)]
    listed = (
        cleaned.rows[KEYS] if isinstance(cleaned, ReadyMade) else month_grid(cleaned, firms)[KEYS]
    )
    months = pd.concat([ends, listed[listed["date"].isin(ends["date"].unique())]]).drop_duplicates(
        KEYS
    )
    months = months.iloc[
        np.lexsort((months["date"], positions(months["firm_id"], firms["firm_id"])))
    ]
    scores = Scores.of(months.reset_index(drop=True), firms)
    if isinstance(cleaned, ReadyMade) or not (has_days or cleaned.monthly):
        return scores, last_day(scores, cleaned)
    economies = firms.loc[firms["firm_id"].isin(rows["firm_id"].unique()), "economy"]
    days = last_days(cleaned, economies, settings.daily_days, rows["date"].max())
    days = days.join(firms[["firm_id", "economy"]], on="firm").merge(rows, "left", KEYS)
    return scores, Daily.of(days, firms)


def vulnerability_indices(
    pds: pd.DataFrame,
    cleaned: Cleaned,
    settings: MeasureOptions,
    *,
    fx: pd.DataFrame | None,
    portfolios: pd.DataFrame | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Compute the vulnerability indices of every domicile, region and portfolio.

    This applies `vulnerability_index` with market caps as the weights (report section 5).

    Args:
        pds: A PD table with the column `pd_12m`, at month ends or daily.
        cleaned: The cleaned data.
        settings: A run's settings.
        fx: The input table `fx`, which converts the market caps to US dollars, or None. A set of
            firms whose caps remain in different currencies has no value-weighted index.
        portfolios: The input table `portfolios`, or None.

    Returns:
        Two DataFrames, one for the last `daily_days` trading days and one for all month ends.

        - `scope` ("economy", "region" or "portfolio"), `name` and `date`.
        - `firms`: the number of firms with a PD.
        - `value_weighted`, `equally_weighted` and `tail`: the indices, as probabilities.

    Chapter 5 shows it in use.
    """
    found = vulnerability(
        *months_and_days(pds, cleaned, settings), cleaned, fx, portfolios, settings
    )
    return found.cvi, found.monthly_cvi


def actuarial_spreads(
    pds: pd.DataFrame,
    cleaned: Cleaned,
    settings: MeasureOptions,
    *,
    curves: Curves,
    models: Mapping[str, Model],
    covariates: pd.DataFrame,
) -> tuple[pd.DataFrame, list[str]]:
    """Compute every firm's actuarial spreads for tenors of one to five years (report section 6).

    If a row's PDs are those that the `models` give for its `covariates`, it is priced from the
    models' daily default intensities, as in the report. Any other row is priced from its PDs alone,
    as `spread_table` does.

    Args:
        pds: A PD table with the column `pd_12m`. Its last `daily_days` trading days are priced.
        cleaned: The cleaned data.
        settings: A run's settings, which supply `recovery` and `daily_days`.
        curves: The discount curves, as a `Curves` object.
        models: The fitted models by calibration group.
        covariates: The covariates by life and day, such as the table `daily_panel`. If it has no
            column `group`, every row is priced from its PDs alone.

    Returns:
        A DataFrame with these columns, and a list of caveats to show beside it.

        - `firm_id` and `date`.
        - `spread_1y` to `spread_5y`: decimals per year, so 0.01 is 100 bp.
        - `discounting`: the source of the discount curve, as `Curves.on` names it.

    Chapter 6 shows it in use.
    """
    constant_intensities(checked_pds(pds, "pds", as_curves=True))
    rules = settings.rules()
    rows = (
        months_and_days(pds, cleaned, settings)[1]
        .daily_panel.query("not lead_in")
        .dropna(subset="pd_12m")
    )
    table = (
        rows[KEYS]
        .reindex(columns=[*KEYS, *SPREAD_COLUMNS, "discounting"])
        .astype({"discounting": "str"})
    )
    own = np.zeros(len(rows), dtype=bool)
    if "group" in covariates:
        known = (
            rows[KEYS]
            .merge(covariates, "left", KEYS)
            .set_axis(rows.index)
            .assign(replaceable=False, imputed=False)
        )
        modelled = unguarded_pds(known, pd.DataFrame(), models, rules)
        own = same_pds(rows, modelled)
        # Spreads are proportional to the loss, so one checkpoint serves every recovery rate.
        (priced,) = each("spreads", spreads_of, [(modelled[own], models, rules, curves, 0.0)], 1)
        priced[SPREAD_COLUMNS] *= 1 - settings.recovery
        table.update(priced)
    for (economy, date), some in rows[~own].groupby(["economy", "date"]):
        curve, table.loc[some.index, "discounting"] = curves.on(economy, date)
        if curve is not None:
            priced = spread_table(
                some.dropna(axis=1, how="all"), rate=curve, recovery=settings.recovery
            )
            table.update(priced.filter(SPREAD_COLUMNS))
    note = (
        f"{np.sum(~own):,} of the {len(own):,} rows are priced from their PDs alone, for the whole"
        " years that those cover. If the PDs allow for other exits, their long spreads are lower"
        " than the report's method would give."
    )
    return under_listed_ids(table, cleaned.firms), [] if own.all() else [note]


def implied_ratings(
    pds: pd.DataFrame,
    events: pd.DataFrame,
    cleaned: Cleaned,
    settings: MeasureOptions,
    *,
    seed: int,
) -> Ratings:
    """Rate every firm, fit a rating scale to the PDs, and count the rating migrations.

    Args:
        pds: A PD table with the column `pd_12m`. Its last `daily_days` trading days are rated.
        events: The exits, with `firm_id`, `date` and `type`.
        cleaned: The cleaned data.
        settings: A run's settings.
        seed: The random seed of the search for the fitted scale's boundaries.

    Returns:
        An object with three tables.

        - `ratings`: by `firm_id` and `date`, the `average_pd` of the last ten trading days, its
          `rating` on the published scale, and its `fitted_rating`.
        - `rating_scales`: for each `rating`, the target `smoothed_rate`, and the upper PD bound,
          share of firms and mean PD on the published and on the fitted scale.
        - `rating_migration`: the number of `firms` that went `from` each rating `to` each other one
          in a year.

    Chapter 9 shows it in use.
    """
    return rate_firms(*months_and_days(pds, cleaned, settings), cleaned.with_exits(events), seed)
