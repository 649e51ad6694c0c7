"""The settings of the systemic-risk ranking and of correlated losses."""

from pydantic import Field

from cri_lib._support.options import Options

AVERAGED_MONTHS = 12


class SystemicOptions(Options):
    """How much of section 7 to compute."""

    crisifi_months: int = Field(
        default=12, ge=0, description="Months, at the end of the data, with a CriSIFI ranking"
    )
    crisifi_scenarios: int = Field(
        default=10000, ge=200, description="Simulated next months behind each correlation matrix"
    )
    crisifi_seeds: int = Field(
        default=2, ge=1, description="Seeds with which the last ranking is made, to compare them"
    )
    loss_scenarios: int = Field(
        default=4000, ge=100, description="Simulated years behind correlated portfolio losses"
    )

    @property
    def network_months(self) -> int:
        """The number of monthly networks needed, given that each ranking averages twelve."""
        return self.crisifi_months and self.crisifi_months + AVERAGED_MONTHS - 1
