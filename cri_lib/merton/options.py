"""The settings of distance to default (DTD)."""

from typing import Literal

from pydantic import Field

from cri_lib._support.options import Options

LONG_TERM_SHARE = 0.5


class DtdOptions(Options):
    """The default point, and how the distance to it is measured."""

    delta: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="Fix the share of other liabilities in the default point, 0 to 1",
    )
    starting_delta: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="Delta for the months before ten firms have one to pool, 0 to 1",
    )
    delta_pooling: Literal["sector", "financial", "joint"] = Field(
        default="sector",
        description=(
            "Pool delta by sector, by financial or not, or estimate each sector's joint delta"
            " by SMC"
        ),
    )
    long_term_share: float = Field(
        default=LONG_TERM_SHARE,
        ge=0,
        le=1,
        description="Share of long-term debt in the default point, 0 to 1",
    )
    dtd_method: Literal["report", "naive"] = Field(
        default="report",
        description="DTD as the report estimates it, or by Bharath and Shumway's naive formula",
    )

    @property
    def delta_given(self) -> bool:
        """Whether delta is supplied, so that DTD exists before delta can be estimated."""
        return self.delta is not None or self.starting_delta is not None
