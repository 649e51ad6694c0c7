"""The settings of a run's calibration."""

from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from cri_lib.covariates.names import COVARIATES, TRENDED
from cri_lib.covariates.options import CovariateOptions
from cri_lib.errors import suggest
from cri_lib.intensity.breaks import Break
from cri_lib.reference import GroupRules, group_names


def names_left_out(names: str) -> list[str]:
    """Split a group's `leave_out` rule, whose names are separated by "|"."""
    return [name.strip() for name in names.split("|") if name.strip()]


class CalibrationOptions(CovariateOptions):
    """The settings of a run that control calibration."""

    seed: int = Field(default=0, ge=0, description="Seed of every random draw")
    horizons: int = Field(
        default=60, ge=1, le=240, description="Months ahead that the model is fitted to"
    )
    particles: int = Field(
        default=1000,
        ge=50,
        description="Number of particles in the sequential Monte Carlo (SMC) sampler",
    )
    sampler: Literal["quadratic", "stand_in", "direct"] = Field(
        default="quadratic",
        description=(
            "quadratic (SMC on an approximate likelihood, then corrected) or direct (far slower)"
        ),
    )
    prior_deviation: float = Field(
        default=5.0,
        gt=0,
        description="Standard deviation of the normal prior on the coefficient curves' weights",
    )
    leave_out: list[str] = Field(
        default=[],
        description=(
            "Covariates to leave out of every group; cash means cash_level and cash_trend"
        ),
    )
    constrain_dtd: bool = Field(
        default=False, description="Keep DTD's default coefficients non-positive too"
    )
    breaks: dict[str, list[Break]] = Field(
        default={},
        description=(
            "Structural breaks in place of a group's own: {india: [{covariate: intercept, date:"
            " 2016-05-31}]}"
        ),
    )
    smooth_effects: bool = Field(
        default=False,
        description="Allow non-linear (spline) effects of the firm-specific covariates",
    )
    frailty: bool = Field(
        default=False,
        description=(
            "Let the level of PDs follow recent defaults that the covariates did not foresee"
        ),
    )
    automatic_selection: bool = Field(
        default=False,
        description="Choose each group's covariates, breaks and window by out-of-time likelihood",
    )
    second_seed: Literal["none", "smallest", "all"] = Field(
        default="smallest",
        description=(
            "Groups fitted again with another seed, as a check: none, all or the smallest in"
            " defaults"
        ),
    )

    @field_validator("leave_out")
    @classmethod
    def _known_covariates_or_measures(cls, names: list[str], info: ValidationInfo) -> list[str]:
        for name in names:
            # A supplied panel's names are checked when it is read.
            if name not in (*COVARIATES, *TRENDED) and not info.data.get("panel_file"):
                raise ValueError(f"'{name}' is not a covariate. {suggest(name, COVARIATES)}")
        return names

    @field_validator("groups")
    @classmethod
    def _known_covariates_left_out(cls, groups: dict[str, GroupRules]) -> dict[str, GroupRules]:
        for name in (name for rules in groups.values() for name in names_left_out(rules.leave_out)):
            if name not in COVARIATES:
                raise ValueError(
                    f"'{name}' in leave_out is not a covariate. {suggest(name, COVARIATES)}"
                )
        return groups

    @field_validator("breaks")
    @classmethod
    def _known_groups(
        cls, breaks: dict[str, list[Break]], info: ValidationInfo
    ) -> dict[str, list[Break]]:
        for group in breaks:
            if group not in group_names(info.data) and not info.data.get("panel_file"):
                raise ValueError(
                    f"'{group}' is not a calibration group."
                    f" {suggest(group, group_names(info.data))}"
                )
        return breaks
