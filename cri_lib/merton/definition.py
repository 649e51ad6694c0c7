"""Alternatives to the report's definition of distance to default (DTD).

A researcher may change the default point, or replace the maximum-likelihood estimate by a closed
formula such as Bharath and Shumway's. This module records that choice and applies the formula.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import (
    TRADING_DAYS_PER_YEAR,
    at_rows,
    day_number,
    latest_rows,
    month_number,
)
from cri_lib.errors import InputError
from cri_lib.merton.estimation import DTD_CAP
from cri_lib.merton.likelihood import MIN_DAYS_FOR_SIGMA
from cri_lib.merton.observations import valid_days
from cri_lib.merton.options import LONG_TERM_SHARE
from cri_lib.treatment.cleaned import Cleaned, dtd_inputs

REPORT, NAIVE, OWN_FORMULA = "report", "naive", "own"
MIN_MONTHLY_RETURNS = 6
Formula = Callable[[pd.DataFrame], pd.Series]


class Definition(NamedTuple):
    """How DTD and the covariates' levels were measured.

    It is stored with the distances and the models, so that firms scored later are measured in the
    same way. `formula_delta` is the share of other liabilities in a formula's default point.
    """

    long_term_share: float = LONG_TERM_SHARE
    dtd_method: str = REPORT
    formula_delta: float = 0.0
    level_months: int = 12
    monthly_prices: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame | None) -> Self:
        """Read a definition from its stored table. None means the report's definition."""
        return cls() if table is None else cls(**table.to_dict("records")[0])

    def table(self) -> pd.DataFrame | None:
        """Return the definition as a one-row table, or None if it is the report's."""
        return None if self == Definition() else pd.DataFrame([self._asdict()])


def naive_dtd(days: pd.DataFrame) -> pd.Series:
    """Compute Bharath and Shumway's (2008) naive distance to default for one firm.

    It is a closed formula that needs no estimation. With market cap E, default point F, and the
    last year's equity return r and annual equity volatility s, the distance is (log((E + F) / F) +
    r - v^2 / 2) / v. The asset volatility is approximated by v = (E s + F (0.05 + s / 4)) / (E +
    F).

    Args:
        days: One firm's trading days or month ends, with `market_cap` and `default_point` in one
            money unit. The dates are either a sorted DatetimeIndex or a column `date`. Returns are
            computed from the market cap, unless a column `log_return` supplies them.

    Returns:
        A Series by date with the distance in standard deviations. It is blank unless the last year
        has 50 daily returns (or 6 monthly ones), and infinite for a firm without debt.

    Example:
        >>> days = pd.DataFrame(index=pd.bdate_range("2018-01-01", periods=201))
        >>> days["market_cap"] = 100 * np.exp(0.02 * (np.arange(201) % 2))
        >>> print(naive_dtd(days.assign(default_point=100)).iloc[-1].round(1))
        3.0
    """
    if (
        not isinstance(getattr(days, "index", None), pd.DatetimeIndex)
        or not days.index.is_monotonic_increasing
    ):
        days = checks.plain_frame(days, "days")
        checks.require_columns(days, "days", ["date"])
        days = days.set_axis(pd.DatetimeIndex(checks.dates(days, "days"))).sort_index()
    checks.require_columns(days, "days", ["market_cap", "default_point"])
    if days.index.has_duplicates:
        raise InputError("days has several rows for one date. Give one firm at a time.")
    equity, debt = (checks.numbers(days, "days", one) for one in ("market_cap", "default_point"))
    returns = days.get("log_return")
    if returns is None:
        returns = np.log(pd.Series(equity, days.index)).diff()
    monthly = len(days) > 1 and np.diff(day_number(days.index)).min() > 20
    last_year = returns.rolling(
        pd.Timedelta(days=360 if monthly else 365),
        min_periods=MIN_MONTHLY_RETURNS if monthly else MIN_DAYS_FOR_SIGMA,
    )
    equity_sigma = last_year.std().to_numpy() * np.sqrt(12 if monthly else TRADING_DAYS_PER_YEAR)
    growth = np.expm1(last_year.sum().to_numpy())
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma = (equity * equity_sigma + debt * (0.05 + 0.25 * equity_sigma)) / (equity + debt)
        return pd.Series((np.log1p(equity / debt) + growth - sigma**2 / 2) / sigma, days.index)


def _formula_inputs(
    cleaned: Cleaned, market: pd.DataFrame, figures: pd.DataFrame, rule: Definition
) -> pd.DataFrame:
    """Return the valid days' DTD inputs, with `log_return` and `default_point` added."""
    days = dtd_inputs(cleaned, market, figures).assign(firm=market["firm"])
    valid, _ = valid_days(
        days, np.arange(len(days)), days["firm"].to_numpy(), day_number(days["date"])
    )
    days = days[valid]
    returns = np.log(days["market_cap"]).groupby(days["firm"]).diff()
    long_term = rule.long_term_share * days["long_term_debt"]
    other = rule.formula_delta * days["other_liabilities"].clip(lower=0)
    return days.assign(
        log_return=returns.mask(market["recounted"][valid]) if "recounted" in market else returns,
        default_point=days["current_liabilities"] + long_term + other,
    )


def by_formula(
    formula: Formula, cleaned: Cleaned, figures: pd.DataFrame, rule: Definition, rows: pd.DataFrame
) -> pd.DataFrame:
    """Add a formula's `dtd` and a `status` to `rows`, from the month's last valid day so far."""
    firm = pd.Index(cleaned.firms["firm_id"]).get_indexer(rows["firm_id"])
    days = _formula_inputs(cleaned, cleaned.days[cleaned.days["firm"].isin(firm)], figures, rule)
    values = np.full(len(days), np.nan)
    dated = days.drop(columns="firm").set_index("date")
    for own in days.groupby("firm").indices.values():
        found = formula(dated.iloc[own])
        if not isinstance(found, pd.Series) or not found.index.equals(dated.index[own]):
            raise InputError(
                "A DTD formula must return a Series with the index of the days that it was given."
            )
        values[own] = found.to_numpy(float, na_value=np.nan)
    last = latest_rows(days["firm"].to_numpy(), days["date"], firm, rows["date"])
    in_month = at_rows(month_number(days["date"]), last) == month_number(rows["date"])
    dtd = np.where(in_month, at_rows(values, last), np.nan)
    reasons = {
        "no_valid_day_in_month": ~in_month,
        "too_few_days": np.isnan(dtd),
        "capped": dtd > DTD_CAP,
    }
    return rows.assign(
        dtd=np.minimum(dtd, DTD_CAP), status=np.select(list(reasons.values()), list(reasons), "ok")
    )
