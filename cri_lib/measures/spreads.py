"""The actuarial spread: the CDS premium that is fair at the model's PDs (report section 6).

The spread of a credit default swap (CDS) is fair when the expected present value of the premiums
(the premium leg) equals that of the payment on default (the protection leg).

If a firm leaves for a reason other than default, the contract is assumed to pass to a successor
with the same intensities, so only the default intensity matters. Both legs are then linear in the
probability of default on each day, with weights that all firms share.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba import njit

from cri_lib._support.arrays import Floats, Ints, day_number, month_number
from cri_lib._support.checks import numbers_within, one_date
from cri_lib._support.vector_math import FAST, exp
from cri_lib.errors import InputError

DAYS_A_YEAR, ACCRUAL_DAYS_A_YEAR = 365, 360
_PAYMENT_DAY = 20
_ROWS_AT_ONCE = 256  # few enough for their daily intensities to fit in the processor's cache
_LONGEST = 100  # years


def payment_days(trade_date: pd.Timestamp, years: float) -> Ints:
    """Count the days from the trade date to each premium payment.

    Payments fall on 20 March, June, September and December, until `years` after the first of them.
    """
    today = trade_date.to_datetime64()
    months = month_number(today) // 3 * 3 + 2 + 3 * np.arange(round(4 * years) + 2)
    days = day_number(months.astype("datetime64[M]")) + _PAYMENT_DAY - 1 - day_number(today)
    return days[days > 0][: round(4 * years) + 1]


class Legs(NamedTuple):
    """The present values of the two legs of several contracts, for each possible default day.

    Attributes:
        protection: The value of a payment of one on default, with shape (days, contracts).
        premium: The value of the premiums paid up to default at a spread of one, with the same
            shape.
        full_premium: The value of each contract's premiums at a spread of one if there is no
            default.
    """

    protection: Floats
    premium: Floats
    full_premium: Floats

    def spreads(self, chances: Floats, alive: Floats, recovery: float) -> Floats:
        """Compute fair spreads (firms, contracts) from the `chances` of default (days, firms).

        `alive` is each firm's probability of surviving all the days.
        """
        premium = chances.T @ self.premium + alive[:, None] * self.full_premium
        return (1 - recovery) * (chances.T @ self.protection) / premium


def legs(
    trade_date: pd.Timestamp, tenors: Sequence[float], zero_rate: Callable[[Floats], Floats]
) -> Legs:
    """Compute the terms of report Eq. 37 for contracts of the given tenors, in years.

    Protection runs from the day after the trade to the day before maturity.
    """
    paid = payment_days(trade_date, max(tenors))
    days = np.arange(1, paid[-1] + 1)
    starts = np.append(1, paid[:-1])
    discount = np.exp(-zero_rate(days / DAYS_A_YEAR) * days / DAYS_A_YEAR)
    received = np.append(0, np.cumsum((paid - starts) / ACCRUAL_DAYS_A_YEAR * discount[paid - 1]))
    days = days[:-1]
    discount = discount[:-1]
    period = np.searchsorted(paid, days, side="right")
    premium = received[period] + (days - starts[period] + 1) / ACCRUAL_DAYS_A_YEAR * discount
    last = np.rint(4 * np.asarray(tenors)).astype(int)
    covered = days[:, None] < paid[last]
    return Legs(
        discount[:, None] * covered,
        np.where(covered, premium[:, None], received[last + 1]),
        received[last + 1],
    )


@njit(**FAST)
def _default_days(log_intensity: Floats, floor: float) -> Floats:
    """Overwrite log intensities (days, firms) with the probability of default on each day.

    Returns each firm's probability of surviving all the days.
    """
    alive = np.ones(log_intensity.shape[1])
    for day in range(len(log_intensity)):
        row = log_intensity[day]
        for i in range(len(row)):
            mean = (exp(row[i]) + floor) / DAYS_A_YEAR
            # Use the Taylor series where 1 - exp(-mean) would lose precision.
            chance = mean * (1 - mean / 2 + mean**2 / 6) if mean < 1e-4 else 1 - exp(-mean)
            row[i] = alive[i] * chance
            alive[i] -= row[i]
    return alive


def fair_spreads(
    log_intensity: Floats, contracts: Legs, recovery: float, floor: float = 0.0
) -> Floats:
    """Compute fair spreads (firms, contracts) from log default intensities (days, firms).

    `log_intensity` is overwritten. `floor` is a constant that is added to every intensity.
    """
    alive = _default_days(log_intensity, floor)
    return contracts.spreads(log_intensity, alive, recovery)


def zero_rates(rate: Any) -> Callable[[Floats], Floats]:
    """Convert any form of `rate` that `actuarial_spread` accepts to a function of years."""

    def checked(values: Any) -> Floats:
        return numbers_within(values, "rate", -1, 1.5, "a decimal a year, such as 0.03")

    def by_day(years: Floats) -> Floats:
        if (values := checked(rate)).ndim > 1 or (values.ndim and len(values) < len(years)):
            raise InputError(
                f"rate has shape {values.shape}, and this contract needs {len(years):,} forward"
                " days. Give a rate for each, or a curve by years such as {1: 0.02, 5: 0.03}."
            )
        return values[: len(years)] if values.ndim else np.full(len(years), values)

    if callable(rate):
        return lambda years: checked([rate(one) for one in years.tolist()])
    if not isinstance(rate, Mapping | pd.Series):
        return by_day
    curve = rate if isinstance(rate, pd.Series) else pd.Series(dict(rate))
    pillars = numbers_within(
        curve.index, "the rate curve's maturity", 0, _LONGEST, "a number of years"
    )
    if not len(pillars):
        raise InputError(
            "The rate curve is empty. Give rates by years, such as {1: 0.02, 5: 0.03}."
        )
    order = np.argsort(pillars)
    zeros = checked(curve)
    return lambda years: np.interp(years, pillars[order], zeros[order])


def actuarial_spread(
    default_intensity: Any, trade_date: Any, years: float, rate: Any, recovery: float = 0.4
) -> Any:
    """Compute the fair spread of a credit default swap under a given default intensity.

    This is report Eq. 37. Premiums accrue on an actual/360 basis, including the part of a period up
    to a default, and are paid on 20 March, June, September and December. The contract matures
    `years` after the first such date that follows the trade, which is the report's quarterly roll.
    Since December 2015 traded contracts have rolled twice a year, so they can be a quarter shorter.

    Args:
        default_intensity: The default intensity per year, in one of these forms.

            - A number, for a constant intensity.
            - An array with one value per day, from the day after the trade until maturity. A length
              of `365 * years + 100` is enough.
            - A 2-D array with one such row per firm.
            - A Series indexed by firm, with a constant intensity for each firm.

        trade_date: A date, or text such as "2018-06-29".
        years: The tenor in years, a multiple of 0.25 from 0.25 to 100.
        rate: The zero rates for discounting, as decimals, continuously compounded on an actual/365
            basis, in one of these forms.

            - A number, for a flat curve.
            - A dict or Series by maturity in years, such as `{1: 0.02, 5: 0.03}`. The curve is
              linear between these points and flat outside them.
            - An array with one rate per day, from the day after the trade until maturity.
            - A function of the maturity in years.

        recovery: The share of the notional that is recovered on default, from 0 to 1.

    Returns:
        The spread as a decimal per year, so 0.01 is 100 bp. It is a number for one firm, an array
        for a 2-D intensity, and a Series for a Series indexed by firm.

    Example:
        >>> spread = actuarial_spread(0.02, "2018-06-29", years=5, rate=0.03)
        >>> print(f"{10_000 * spread:.0f} bp")
        119 bp
    """
    tenor = numbers_within(years, "years", 0.25, _LONGEST, "a tenor of 0.25 to 100 years")
    if tenor.ndim or (4 * tenor) % 1:
        raise InputError(f"years={years!r} must be one whole number of quarters, such as 0.5 or 5.")
    recovered = float(numbers_within(recovery, "recovery", 0, 1, "a share from 0 to 1"))
    contracts = legs(one_date(trade_date, "trade_date"), [float(tenor)], zero_rates(rate))
    given = numbers_within(
        default_intensity, "default_intensity", 0, np.inf, "an intensity of zero or more"
    )
    days = len(contracts.protection)
    if firms := _is_by_firm(default_intensity):
        given = np.broadcast_to(given[:, None], (len(given), days))
    if given.ndim > 2 or (given.ndim and given.shape[-1] < days):
        raise InputError(
            f"default_intensity has shape {given.shape}, and this contract covers {days:,} days."
            " Give one number, or a value for each forward day."
        )
    by_day = np.atleast_2d(given[..., :days] if given.ndim else np.full(days, given))
    with np.errstate(divide="ignore"):
        spreads = fair_spreads(np.ascontiguousarray(np.log(by_day.T)), contracts, recovered)[:, 0]
    spreads[~by_day.any(axis=1)] = 0.0  # the fast exponential never returns exactly zero
    if firms:
        return pd.Series(spreads, default_intensity.index, name="spread")
    return spreads if given.ndim == 2 else float(spreads[0])


def _is_by_firm(intensity: Any) -> bool:
    """Tell whether an intensity is a Series indexed by firm, as opposed to by day.

    An index of days holds dates, or counts up evenly from 0 or 1.
    """
    if not isinstance(intensity, pd.Series):
        return False
    index = intensity.index
    if index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex):
        return False
    steps = np.diff(index) if index.dtype.kind in "iuf" else np.zeros(1)
    return not (len(steps) and np.allclose(steps, steps[0]) and 0 < steps[0] <= 1 and index[0] <= 1)


def _stepwise_days(intensities: Floats, days: Ints) -> tuple[Floats, Floats]:
    """Compute the probability of default on each day (days, firms), and that of surviving them all.

    Row j of `intensities` is a rate per day that applies for `days[j]` days. Over those days the
    probability falls geometrically, so each pass can double the number of days that are filled.
    """
    chances = np.empty((days.sum(), intensities.shape[1]))
    alive = np.ones(intensities.shape[1])
    for intensity, own in zip(intensities, np.split(chances, days.cumsum()[:-1]), strict=False):
        own[:1] = alive * -np.expm1(-intensity)
        filled = 1
        while filled < len(own):
            later = own[filled : 2 * filled]
            np.multiply(own[: len(later)], np.exp(-filled * intensity), out=later)
            filled *= 2
        alive *= np.exp(-len(own) * intensity)
    return chances, alive


def stepwise_spreads(
    intensities: Floats, horizons: Sequence[int], dates: pd.Series, rate: Any, recovery: float
) -> dict[str, Floats]:
    """Compute `spread_1y` and so on from piecewise constant default intensities.

    Column j of `intensities` applies from the previous horizon up to `horizons[j]`, in months.
    """
    recovered = float(numbers_within(recovery, "recovery", 0, 1, "a share from 0 to 1"))
    tenors = np.arange(1, max(horizons) // 12 + 1)
    spreads = np.full((len(dates), len(tenors)), np.nan)
    daily = np.nan_to_num(intensities).T / DAYS_A_YEAR

    def steps(days: Ints) -> Ints:
        """Return the column of `intensities` that applies on each day.

        A contract runs up to a quarter past its tenor, so the last intensity is extended.
        """
        return np.minimum(np.searchsorted(horizons, 12 * days / DAYS_A_YEAR), len(horizons) - 1)

    for date, rows in dates.groupby(dates.to_numpy()).indices.items() if len(tenors) else ():
        contracts = legs(pd.Timestamp(date), tenors.tolist(), zero_rates(rate))
        days = np.bincount(steps(np.arange(1, len(contracts.protection) + 1)))
        for own in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
            spreads[own] = contracts.spreads(*_stepwise_days(daily[:, own], days), recovered)
    unknown = np.isnan(np.cumsum(intensities, axis=1)[:, steps(DAYS_A_YEAR * tenors + 100)])
    spreads[unknown] = np.nan
    return {f"spread_{years}y": column for years, column in zip(tenors, spreads.T, strict=True)}
