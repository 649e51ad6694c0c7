"""Distance to default for cleaned tables."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd
from pydantic import Field

from cri_lib.arrays import Ints
from cri_lib.errors import InputError
from cri_lib.merton.estimation import STATUS_MEANINGS, both_stages, second_stage
from cri_lib.merton.observations import Observations, observe
from cri_lib.merton.pooling import saved_deltas
from cri_lib.treatment.cleaning import Cleaned
from cri_lib.treatment.daily import dtd_inputs
from cri_lib.validation import Options


class DtdOptions(Options):
    """The share of other liabilities in the default point."""

    delta: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="Fix the share of other liabilities in the default point, 0 to 1",
    )
    delta_pooling: Literal["sector", "financial"] = Field(
        default="sector",
        description="Pool delta by sector (ten pools) or financial (financial firms and the rest)",
    )


@dataclass(frozen=True)
class Distances:
    """`dtd` is for calibration and skips merger treatments; `merged_dtd` is the acquirers', on adjusted statements."""

    dtd: pd.DataFrame
    merged_dtd: pd.DataFrame
    pooled_deltas: pd.DataFrame


def _observed(cleaned: Cleaned, market: pd.DataFrame, figures: pd.DataFrame) -> Observations:
    return observe(dtd_inputs(cleaned, market, figures), market["trading_day"].to_numpy())


def _with_acquirers(cleaned: Cleaned, market: pd.DataFrame, dtd: pd.DataFrame, pooled: pd.DataFrame) -> Distances:
    acquirers = market[market["firm"].isin(cleaned.merged_statements["firm"])]
    merged = (
        second_stage(_observed(cleaned, acquirers, cleaned.merged_statements), pooled) if len(acquirers) else dtd[:0]
    )
    return Distances(dtd, merged, pooled)


def distances(cleaned: Cleaned, options: DtdOptions) -> Distances:
    """Both stages for all firms, then the second again for acquirers."""
    seen = _observed(cleaned, cleaned.market, cleaned.statements)
    dtd, pooled = both_stages(seen, options.delta, options.delta_pooling)
    if not (dtd["status"] == "ok").any():
        commonest = dtd["status"].mode()[0]
        remedy = "Add firms, or fix the delta setting" if commonest == "no_pooled_delta" else "Run `cri check`"
        raise InputError(f"No firm-month has a distance to default. Most often: {STATUS_MEANINGS[commonest]} {remedy}.")
    return _with_acquirers(cleaned, cleaned.market, dtd, pooled)


def distances_at(cleaned: Cleaned, firms: Ints, saved: pd.DataFrame) -> Distances:
    """The second stage alone for some firms, at saved pooled deltas."""
    market = cleaned.market[cleaned.market["firm"].isin(firms)]
    seen = _observed(cleaned, market, cleaned.statements)
    pooled = saved_deltas(saved, seen.months)
    return _with_acquirers(cleaned, market, second_stage(seen, pooled), pooled)
