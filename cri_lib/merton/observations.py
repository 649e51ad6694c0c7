"""Check the daily inputs of DTD, find the valid days, and arrange them in monthly windows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import (
    TRADING_DAYS_PER_YEAR,
    Flags,
    Floats,
    Ints,
    consecutive,
    day_number,
    group_starts,
    month_end,
    month_number,
    position_in_run,
    trading_day_numbers,
)
from cri_lib.inputs import value_checks
from cri_lib.inputs.findings import firms_named
from cri_lib.merton.likelihood import BOOK, CLOCK, CORE_DEBT, DISCOUNT, KEPT_ROWS, OTHER_DEBT
from cri_lib.merton.options import LONG_TERM_SHARE
from cri_lib.reference import plain_words, vocabulary

DEBTS = ("current_liabilities", "long_term_debt", "other_liabilities")
REQUIRED = ("firm_id", "date", "market_cap", *DEBTS, "total_assets", "rate")
_SUSPICIOUS_RATE = 0.3
_ALWAYS = np.iinfo(np.int32).max
_KEY = 1 << 20  # above any month or day number, so that firm * _KEY + either sorts by both


@dataclass(frozen=True)
class Observations:
    """The valid days of all firms, sorted by firm and date, and the firm-months to estimate.

    `months` has every month from each firm's first row to its last.
    """

    days: Floats  # a column per valid day, with the rows of a likelihood window
    log_caps: Floats
    expires: Ints  # the first month end at which the day is known to be stale
    day_keys: Ints
    months: pd.DataFrame  # firm_id, date, group, sector
    month_keys: Ints
    firm_starts: Ints  # offsets into `months`

    def windows(self, length: int) -> Ints:
        """Locate each firm-month's estimation window of `length` months among the valid days.

        The columns are the month's number, the window's first day, the month's own first day, and
        the position after its last day.
        """
        edges = [
            np.searchsorted(self.day_keys, self.month_keys + lag) for lag in (1 - length, 0, 1)
        ]
        return np.column_stack([self.month_keys % _KEY - _KEY // 2, *edges])


def stale_from(firm: Ints, month: Ints, cap: Floats, volume: Floats) -> Ints:
    """Return the first month end at which each day's price is known to be stale (report 3.2).

    A day with a recorded volume is valid if the volume is positive. Without a volume, only the
    first of three or more equal market caps is valid. The second day of such a run stays valid
    until the third has been seen, so that no estimate uses later data.
    """
    repeats = position_in_run(firm, cap)
    expires = np.where(repeats >= 2, month, _ALWAYS)
    third = np.flatnonzero(repeats == 2)
    expires[third - 1] = month[third]
    return np.where(np.isnan(volume), expires, np.where(volume > 0, _ALWAYS, month))


def _checked(daily: pd.DataFrame, column: str, order: Ints) -> Floats:
    values = checks.numbers(daily, "daily", column)
    if column == "rate":
        bad = np.abs(values) > 10
        advice = "is not a rate. Give decimals a year: 0.05 for 5%."
    else:
        # Other liabilities are a remainder, so rounding or inconsistent fields can make them
        # negative.
        bad = np.isinf(values) | ((values < 0) & (column != "other_liabilities"))
        advice = "is negative or infinite. Correct it or leave it blank."
    checks.refuse_rows(daily, "daily", column, bad, advice)
    return values[order]


def _label_codes(
    daily: pd.DataFrame, column: str, order: Ints, firm: Ints
) -> tuple[Ints, pd.Index]:
    """Return a column's integer codes, with the rows in `order`, and the codes' labels.

    A blank takes the firm's previous label, or else its next one, or else "unknown".
    """
    if column not in daily:
        return np.zeros(len(order), dtype=np.int16), pd.Index(["all"])
    codes, labels = pd.factorize(daily[column])
    codes = codes[order]
    if (codes < 0).any():
        known = pd.Series(codes).where(codes >= 0)
        codes = known.groupby(firm).ffill().groupby(firm).bfill().fillna(len(labels)).to_numpy()
    return codes.astype(np.int32), pd.Index([*map(str, labels), "unknown"])


def valid_days(daily: pd.DataFrame, order: Ints, firm: Ints, time: Ints) -> tuple[Flags, Ints]:
    """Flag the rows that are valid at their own `time`, and give the time at which each expires.

    Rows are taken in `order`, and `time` is a month or day number.
    """
    cap = _checked(daily, "market_cap", order)
    volume = _checked(daily, "volume", order) if "volume" in daily else np.full(len(cap), np.nan)
    expires = time.astype(np.int32)
    priced = cap > 0
    expires[priced] = stale_from(firm[priced], time[priced], cap[priced], volume[priced])
    valid = expires > time
    for column in (*DEBTS, "total_assets", "rate"):
        values = _checked(daily, column, order)
        valid &= values > 0 if column == "total_assets" else ~np.isnan(values)
    return valid, expires


def day_terms(daily: pd.DataFrame, rows: Ints, long_term_share: float) -> tuple[Floats, Floats]:
    """Return the likelihood's inputs for some valid rows, and the rows' market caps.

    The caller fills the `CLOCK` row of the inputs.
    """

    def given(column: str) -> Floats:
        return checks.numbers(daily, "daily", column)[rows]

    cap = given("market_cap")
    days = np.zeros((KEPT_ROWS, len(rows)))
    days[CORE_DEBT] = (given(DEBTS[0]) + long_term_share * given(DEBTS[1])) / cap
    days[OTHER_DEBT] = np.maximum(given(DEBTS[2]), 0) / cap
    days[DISCOUNT] = np.exp(-given("rate"))
    days[BOOK] = np.log(cap / given("total_assets"))
    return days, cap


def caveats_about(daily: pd.DataFrame) -> list[str]:
    """List warnings about the units and dates of `daily`, by the checks of `cri check`."""
    cap, assets, rate = (
        pd.Series(checks.numbers(daily, "daily", one))
        for one in ("market_cap", "total_assets", "rate")
    )
    found = value_checks.coded_blanks(daily, "daily", ["other_liabilities"])
    found += value_checks.split_ids(daily["firm_id"].drop_duplicates().astype(str), "daily")
    if (typical := rate.median()) > _SUSPICIOUS_RATE:
        found.append(
            f"The median rate is {typical:g}, read as {typical:.0%} a year. If it is in per cent,"
            " divide by 100."
        )
    ratios = (
        (cap / assets)[(cap > 0) & (assets > 0)]
        .groupby(pd.Series(daily["firm_id"].to_numpy()))
        .median()
    )
    odd = ratios[~ratios.between(*value_checks.USUAL_FOR_FIRM)]
    if len(odd) or ratios.median() > value_checks.USUAL_FOR_ECONOMY[1]:
        odd = odd if len(odd) else ratios
        found.append(
            f"daily, column market_cap: for {firms_named(odd.index)} it is typically"
            f" {odd.median():.3g} times total_assets, where about 1 is usual. Caps and statements"
            " seem to be in different units or currencies."
        )
    debts = np.sum([checks.numbers(daily, "daily", column) for column in DEBTS], axis=0)
    leverage = (debts / assets)[debts > 0].median()
    if not value_checks.USUAL_FOR_FIRM[0] < leverage < 20 and leverage > 0:
        found.append(
            f"daily: liabilities are typically {leverage:.3g} times total_assets. Give them in one"
            " unit."
        )
    firm = pd.factorize(daily["firm_id"])[0]
    order = np.lexsort((checks.dates(daily, "daily"), firm))
    for column, values in (("market_cap", cap), ("total_assets", assets)):
        jump = value_checks.jumps(values.where(values > 0).to_numpy()[order], firm[order])
        if jump.any():
            found.append(
                checks.on_rows(daily.iloc[order], "daily", column, jump, value_checks.JUMP)
            )
    if (tiny := (cap > 0) & (cap < value_checks.TINY_EQUITY * debts)).any():
        found.append(
            checks.on_rows(
                daily.assign(liabilities=debts), "daily", "liabilities", tiny, value_checks.SLIVER
            )
        )
    economies = daily["economy"].to_numpy() if "economy" in daily else np.full(len(daily), "")
    for economy, own in checks.dates(daily, "daily").groupby(economies):
        whose = f"daily: the dates of {economy or 'the table'}"
        days = own.drop_duplicates()
        found += value_checks.spacing_caveats(days, whose) or value_checks.weekday_caveats(
            days, str(economy), whose
        )
    return found


def observe(
    daily: pd.DataFrame, trading_days: Ints | None = None, long_term_share: float = LONG_TERM_SHARE
) -> Observations:
    """Check a non-empty `daily` table and arrange it for the two stages of the estimation.

    `trading_days` gives each row's position in its economy's trading calendar. Pass it when the
    calendar has days that `daily` lacks.
    """
    checks.require_firms(daily, "daily")
    firm, names = pd.factorize(daily["firm_id"], sort=True)
    day = day_number(checks.dates(daily, "daily"))
    order = np.argsort(firm * _KEY + day, kind="stable")
    firm = firm[order]
    day = day[order]
    repeated: Flags = np.zeros(len(daily), dtype=bool)
    repeated[order[1:]] = (np.diff(firm) == 0) & (np.diff(day) == 0)
    checks.refuse_rows(
        daily, "daily", "date", repeated, "appears twice for this firm. Keep one row a day."
    )
    month = month_number(day.astype("datetime64[D]"))
    keys = firm * _KEY + month + _KEY // 2
    if trading_days is None:
        clock = trading_day_numbers(
            _label_codes(daily, "economy", order, firm)[0], day.astype("datetime64[D]")
        )
    else:
        clock = trading_days[order]

    valid, expires = valid_days(daily, order, firm, month)
    days, cap = day_terms(daily, order[valid], long_term_share)
    days[CLOCK] = clock[valid] / TRADING_DAYS_PER_YEAR

    rows = group_starts(firm, len(names))
    spans = keys[rows[1:] - 1] - keys[rows[:-1]] + 1
    owner, month_keys = consecutive(keys[rows[:-1]], spans)
    latest = np.searchsorted(keys, month_keys, side="right") - 1
    groups, group_names = _label_codes(daily, "group", order, firm)
    sectors, sector_names = _label_codes(daily, "sector", order, firm)
    sector_names = sector_names.map(lambda name: vocabulary("sector").get(plain_words(name), name))
    months = pd.DataFrame(
        {
            "firm_id": np.asarray(names)[owner],
            "date": month_end(month_keys % _KEY - _KEY // 2),
            "group": group_names[groups[latest]],
            "sector": sector_names[sectors[latest]],
        }
    )
    starts = group_starts(owner, len(names))
    return Observations(days, np.log(cap), expires[valid], keys[valid], months, month_keys, starts)
