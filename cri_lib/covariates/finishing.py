"""Turn raw measures into the report's sixteen covariates, with transforms that are already fitted.

The measures are made relative to the economy, split into levels and trends, and winsorised, and
then their blanks are filled. The same steps serve month ends and other days (report 3.4).
"""

import numpy as np
import pandas as pd

from cri_lib._support.arrays import Floats, last_month_end
from cri_lib.covariates import gaps, transforms
from cri_lib.covariates.economy import KEYS
from cri_lib.covariates.edits import LABELS
from cri_lib.covariates.history import MIN_OBSERVATIONS, Past, split_months
from cri_lib.covariates.kalman import expected_values
from cri_lib.covariates.names import (
    AGGREGATE_DTDS,
    COVARIATES,
    FIRM_SPECIFIC,
    TRENDED,
    UNBOUNDED,
    columns_of,
)
from cri_lib.covariates.transforms import Transforms, clipped
from cri_lib.inputs.schema import OWN
from cri_lib.merton.estimation import DTD_CAP
from cri_lib.treatment.options import Audit

TOPIC = "covariates"


def transformed_macro(macro: pd.DataFrame, fitted: Transforms, rules: pd.DataFrame) -> pd.DataFrame:
    """Scale the interest rates and winsorise the index returns, as the model takes them."""
    return macro.assign(
        rate=transforms.model_rates(macro, fitted.rate_scales, rules),
        index_return=(returns := clipped(macro, "index_return", fitted.bounds)),
        winsorised=(returns - macro["index_return"]).abs() > 0,
    )


def relative_to_economy(months: pd.DataFrame, medians: pd.DataFrame) -> pd.DataFrame:
    """Express size and M/B relative to the economy's last medians, and add the aggregate DTDs."""
    dates = months["date"].to_numpy()
    months = (
        months.assign(date=last_month_end(dates))
        .merge(medians, how="left", on=KEYS)
        .assign(date=dates)
    )
    return months.assign(
        dtd=months["dtd"].mask(months["dtd"] >= DTD_CAP, np.inf),
        size=np.log(months["market_cap"] / months["median_market_cap"]),
        market_to_book=months["market_to_book"] / months["median_market_to_book"],
    )


def _without_dtd(months: pd.DataFrame, unavailable: pd.DataFrame) -> pd.Series:
    return months["group"].isin(unavailable.loc[unavailable["measure"] == "dtd", "group"])


def levels_and_trends(
    months: pd.DataFrame, bounds: pd.DataFrame, unavailable: pd.DataFrame, span: int
) -> pd.DataFrame:
    """Add each measure's level over `span` months, and its trend."""
    columns: dict[str, Floats] = {}
    past = Past.of(months)
    # For a model without statements, a firm's history starts with its first price.
    newcomer = months["newcomer"].mask(
        _without_dtd(months, unavailable), months["age"] < MIN_OBSERVATIONS
    )
    for measure in TRENDED:
        values = months[measure]
        if measure in UNBOUNDED:
            # An infinite value takes the bound on its side, before any averaging.
            values = values.mask(np.isinf(values), clipped(months, measure, bounds)).replace(
                [-np.inf, np.inf], np.nan
            )
        pair = split_months(values.to_numpy(), past, newcomer.to_numpy(), span)
        columns |= dict(zip(columns_of(measure), pair, strict=True))
    return months.assign(**columns)


def finished(
    months: pd.DataFrame, macro: pd.DataFrame, fitted: Transforms, rules: pd.DataFrame, audit: Audit
) -> pd.DataFrame:
    """Turn raw measures into the sixteen covariates, winsorise them and fill their blanks."""
    panel = levels_and_trends(months, fitted.bounds, fitted.unavailable, fitted.level_months).merge(
        macro, how="left", on=KEYS
    )
    levels, trends = ([f"{measure}_{part}" for measure in TRENDED] for part in ("level", "trend"))
    current = panel[list(TRENDED)].notna().to_numpy()
    audit.record(
        TOPIC,
        "Set to its bound: log of a non-positive ratio, or capped DTD",
        np.isinf(panel[list(UNBOUNDED)].to_numpy()),
        "values",
    )
    audit.record(
        TOPIC,
        "Level left blank: under "
        + (
            "six of twelve months"
            if fitted.level_months == 12
            else f"half of {fitted.level_months} months"
        ),
        current & panel[levels].isna().to_numpy(),
        "values",
    )
    audit.record(
        TOPIC,
        "Trend carried over a month with no value",
        ~current & panel[trends].notna().to_numpy(),
        "values",
    )
    winsorised = pd.DataFrame({name: clipped(panel, name, fitted.bounds) for name in FIRM_SPECIFIC})
    audit.record(
        TOPIC, "Winsorised", ((winsorised - panel[FIRM_SPECIFIC]).abs() > 0).to_numpy(), "values"
    )
    panel[FIRM_SPECIFIC] = winsorised

    panel.loc[~panel["financial"], [*columns_of("cash"), "aggregate_dtd_financial"]] = 0.0
    panel.loc[panel["financial"], [*columns_of("current_ratio"), "aggregate_dtd_nonfinancial"]] = (
        0.0
    )
    without_dtd = _without_dtd(panel, fitted.unavailable)
    panel.loc[
        without_dtd | ~panel["economy"].map(rules["aggregate_dtd"]).astype(bool), AGGREGATE_DTDS
    ] = 0.0
    for group, measure in fitted.unavailable.itertuples(index=False):
        panel.loc[panel["group"] == group, columns_of(measure)] = 0.0

    panel["replaceable"] = gaps.replaceable(panel, without_dtd)
    traced = gaps.traced_back(panel)
    blank = panel[FIRM_SPECIFIC].isna()
    audit.record(
        TOPIC,
        "Traced back up to twelve months",
        (blank & traced[FIRM_SPECIFIC].notna()).to_numpy(),
        "values",
    )
    audit.record(
        TOPIC,
        "Not replaced: six or more missing, or no DTD yet",
        ~panel["replaceable"],
        "firm-months",
    )
    kept = [
        *(name for name in LABELS if name in traced),
        *COVARIATES,
        *(name for name in months if name.startswith(OWN)),
    ]
    if fitted.imputer is None:
        return traced[kept]
    expected = expected_values(panel, fitted.imputer).assign(economy=panel["economy"])
    untraced = traced[FIRM_SPECIFIC].isna()
    for name in FIRM_SPECIFIC:
        traced[name] = (
            panel[name].fillna(clipped(expected, name, fitted.bounds)).fillna(traced[name])
        )
    audit.record(
        TOPIC,
        "Filled by the Kalman filter, in place of a trace-back or median",
        (blank & expected[FIRM_SPECIFIC].notna().reindex(panel.index, fill_value=False)).to_numpy(),
        "values",
    )
    # A row that the firm's own past could not fill is marked, and later treated like one filled
    # with sector medians.
    return traced[kept].assign(imputed=(untraced & traced[FIRM_SPECIFIC].notna()).any(axis=1))
