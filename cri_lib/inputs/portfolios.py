"""Checks on the portfolios table."""

import pandas as pd

from cri_lib.inputs.findings import Findings, flag_rows
from cri_lib.inputs.rows import check_names


def check_portfolios(table: pd.DataFrame, findings: Findings) -> None:
    """One portfolio must not pass for two, and must weight all of its members or none."""
    check_names(table, "portfolio", findings)
    if "weight" in table:
        weighted = table.groupby(["portfolio", "date"], observed=True)["weight"].transform("count") > 0
        advice = "is not allowed where others of the portfolio have a weight on that date. Give all a weight, or none."
        flag_rows(findings.errors, table, "weight", weighted & table["weight"].isna(), advice)
