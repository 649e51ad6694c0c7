"""A simulated world's optional tables: interest-rate curves, and portfolios of its firms."""

import numpy as np
import pandas as pd

from cri_lib.inputs.tenors import tenor_years

_TENORS = ["1M", "3M", "6M", "1Y", "2Y", "3Y", "5Y", "7Y"]
_LONG_RATE = 0.045
_INDEX_SIZE, _BORROWERS = 50, 80


def rate_curves(macro: pd.DataFrame) -> pd.DataFrame:
    """Month-end quotes that run from the short rate toward a fixed long one."""
    ends = macro.groupby(["economy", macro["date"].dt.to_period("M")], observed=True).tail(1)
    quotes = ends[["economy", "date", "rate_3m"]].merge(pd.DataFrame({"tenor": sorted(_TENORS)}), how="cross")
    pull = 1 - np.exp(-quotes["tenor"].map(tenor_years) / 5)
    rate = quotes["rate_3m"] + pull * (_LONG_RATE - quotes["rate_3m"])
    return quotes.drop(columns="rate_3m").assign(rate=rate.round(6))


def portfolios(market: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Renewed at each year's last price: a float-weighted index of the largest firms, and a book of loans."""
    priced = market.dropna(subset="market_cap")
    priced = priced[priced["date"] == priced.groupby(priced["date"].dt.year)["date"].transform("max")]
    largest = priced.sort_values("market_cap").groupby("date").tail(_INDEX_SIZE)[["date", "firm_id"]]
    borrowers = priced.sample(frac=1, random_state=rng).groupby("date").head(_BORROWERS)[["date", "firm_id"]]
    loans = rng.lognormal(2, 0.8, len(borrowers)).round(1) + 0.1
    parts = [
        largest.assign(portfolio="Invented Large 50", free_float=rng.uniform(0.5, 1, len(largest)).round(2)),
        borrowers.assign(portfolio="Invented loan book", exposure=loans),
    ]
    table = pd.concat(parts)[["portfolio", "date", "firm_id", "free_float", "exposure"]]
    return table.sort_values(["portfolio", "date", "firm_id"], ignore_index=True)
