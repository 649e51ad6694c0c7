"""The settings of the measures that are built on PDs."""

import datetime

from pydantic import Field

from cri_lib.reference import EconomyOptions


class MeasureOptions(EconomyOptions):
    """The settings for the daily output, the accuracy tests and the measures built on PDs."""

    daily_days: int = Field(
        default=250, ge=1, description="Trading days, at the end of the data, with daily output"
    )
    recovery: float = Field(
        default=0.4, ge=0, lt=1, description="Share of a claim that is recovered on default"
    )
    flat_rate: float = Field(
        default=0.04,
        gt=-0.1,
        lt=1,
        description="Interest rate behind spreads in a run from panel_file or pds_file",
    )
    explain_firm: str = Field(
        default="", description="Id or ticker of the firm to explain; empty for the riskiest"
    )
    explain_date: datetime.date | None = Field(
        default=None,
        description="Day on which that PD is explained; none for the firm's last with a PD",
    )
    report_firm: str = Field(
        default="",
        description="Id or ticker of the firm that gets a report; empty for the riskiest",
    )
    scenario_file: str = Field(
        default="", description="File of stress scenarios; empty to replay the worst two years"
    )
    walk_forward_folds: int = Field(
        default=3,
        ge=0,
        le=30,
        description="Most refits in the walk-forward test; 0 skips it and the PD history",
    )
    refit_months: int | None = Field(
        default=None,
        ge=1,
        description="Months between the PD history's refits; none for when defaults grow by half",
    )
