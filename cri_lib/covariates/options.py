"""The settings of the panel of covariates."""

import datetime
from typing import TYPE_CHECKING, Literal

import pandas as pd
from pydantic import Field, field_validator

from cri_lib.covariates.names import FIRM_SPECIFIC
from cri_lib.errors import suggest
from cri_lib.reference import EconomyOptions, vocabulary

if TYPE_CHECKING:
    from cri_lib.treatment.cleaned import Cleaned


class CovariateOptions(EconomyOptions):
    """Levels, winsorisation, blanks, and the end of the history that is fitted."""

    calibration_end: datetime.date | None = Field(
        default=None,
        description="Last date that transforms and models are fitted to; later PDs are out of time",
    )
    level_months: int = Field(
        default=12, ge=2, le=60, description="Month ends that a covariate's level averages"
    )
    winsor_tail: float = Field(
        default=0.001, ge=0, lt=0.5, description="Share of each tail that is winsorised"
    )
    winsor_tails: dict[str, float] = Field(
        default={},
        description=(
            "Other shares for some covariates, anywhere or in one economy: {USA.dtd_level: 0.01}"
        ),
    )
    imputer: Literal["report", "kalman"] = Field(
        default="report",
        description="Fill blanks as the report does, or by a kalman filter on the firm's last year",
    )

    @field_validator("winsor_tails")
    @classmethod
    def _known_covariates(cls, tails: dict[str, float]) -> dict[str, float]:
        for key, tail in tails.items():
            economy, _, name = key.rpartition(".")
            if name not in FIRM_SPECIFIC:
                raise ValueError(
                    f"'{name}' is not a firm-specific covariate. {suggest(name, FIRM_SPECIFIC)}"
                )
            if (economy and economy not in vocabulary("economy").values()) or not 0 <= tail < 0.5:
                raise ValueError(
                    f"'{key}' needs a three-letter economy, if any, and a share from 0 to under 0.5"
                )
        return tails

    def tail(self, economy: str, covariate: str) -> float:
        """Return the share of each tail that is winsorised, for one economy and covariate."""
        return self.winsor_tails.get(
            f"{economy}.{covariate}", self.winsor_tails.get(covariate, self.winsor_tail)
        )

    def end(self, cleaned: "Cleaned") -> pd.Timestamp:
        """Return the last date of the calibration sample."""
        return min(cleaned.end, pd.Timestamp(self.calibration_end or cleaned.end))
