"""Checking the market table piece by piece, and keeping what the checks on whole tables need of it."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from cri_lib.inputs.consistency import Tables, check_convertible, economy_of, known_rows
from cri_lib.inputs.currencies import to_local
from cri_lib.inputs.findings import Findings, firms_named
from cri_lib.inputs.plausibility import flag_jumps
from cri_lib.inputs.tables import ORIGIN
from cri_lib.lookup import latest_values, positions


class MarketSurvey:
    """`days` has each `economy`'s trading dates, `caps` each firm's range, and `at_statements` the local cap then."""

    def __init__(self, tables: Tables, listed: pd.DataFrame, rules: pd.DataFrame, findings: Findings) -> None:
        self._tables, self._listed, self._rules, self._findings = tables, listed, rules, findings
        self._days: list[pd.DataFrame] = []
        self._caps: list[pd.DataFrame] = []
        self._unknown: list[str] = []
        self._rows = 0
        self.at_statements = np.full(len(tables.get("statements", ())), np.nan)

    @property
    def days(self) -> pd.DataFrame:
        """An economy is a position in the rules."""
        return pd.concat(self._days).drop_duplicates()

    @property
    def caps(self) -> pd.DataFrame:
        """`min`, `max` and `count` by firm."""
        return pd.concat(self._caps)

    def checked(self, pieces: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """The rows of known firms, without their origin."""
        for piece in pieces:
            self._rows += len(piece)
            piece = known_rows(piece, "firm_id", self._tables["firms"], self._listed, self._unknown, self._findings)
            if len(piece):
                self._survey(piece)
            yield piece.drop(columns=ORIGIN)

    def _survey(self, market: pd.DataFrame) -> None:
        firms, fx = self._tables["firms"], self._tables.get("fx")
        firm, economy = positions(market["firm_id"], firms["firm_id"]), economy_of(market, firms, self._rules)
        factors = to_local(market, "date", economy, self._rules, fx)
        check_convertible(market, factors, self._findings)
        caps = market["market_cap"] * factors
        flag_jumps(market, "market_cap", caps, firm, self._findings)
        if (statements := self._tables.get("statements")) is not None:
            of = positions(statements["firm_id"], firms["firm_id"])
            own = (of >= firm.min()) & (of <= firm.max())
            ends = statements["period_end"][own]
            self.at_statements[own] = latest_values(firm, market["date"], caps, of[own], ends, within=31)
        self._caps.append(market.groupby("firm_id")["market_cap"].agg(["min", "max", "count"]))
        for place, dates in market["date"].groupby(economy).unique().items():
            self._days.append(pd.DataFrame({"economy": place, "date": dates}))

    def conclude(self, *, whole_history: bool) -> bool:
        """Report what only all the pieces together show, and say whether any row is left."""
        findings = self._findings
        (findings.warnings if self._caps else findings.errors).extend(self._unknown)
        if not self._rows:
            findings.errors.append("The market table has no usable rows. Add its data below the header.")
        if not self._caps:
            return False
        ids, caps = self._tables["firms"]["firm_id"], self.caps
        if whole_history and len(absent := ids[~ids.isin(caps.index)]):
            findings.warnings.append(f"market has no rows for {firms_named(absent)}, so there is no PD.")
        if not caps["count"].any():
            findings.errors.append(
                "market, column market_cap: every row is blank. Fill it, or drop it and give price and shares."
            )
        if len(flat := caps.index[(caps["min"] == caps["max"]) & (caps["count"] > 20)]):
            findings.warnings.append(f"market: the cap of {firms_named(flat)} never moves, so there is no DTD.")
        return True
