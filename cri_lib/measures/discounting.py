"""Build zero-rate curves from deposit and swap quotes (report section 6)."""

import numpy as np
import pandas as pd
import scipy

from cri_lib.errors import InputError
from cri_lib.inputs.consistency import MAX_MACRO_AGE
from cri_lib.inputs.formats.values import tenor_years


def bootstrap(quotes: pd.Series) -> pd.Series:
    """Bootstrap continuously compounded zero rates from quotes, both indexed by years.

    A quote of up to one year is a deposit rate, with simple interest on an actual/360 basis. A
    longer one is the par rate of a swap with yearly fixed payments. Zero rates are interpolated
    linearly between the quoted maturities.
    """
    quotes = quotes.sort_index()
    years = quotes.index.to_numpy(float)
    zeros = np.zeros(len(quotes))

    def value(zero: float, n: int, paid: np.ndarray, coupons: np.ndarray) -> float:
        zeros[n] = zero
        discounts = np.exp(-paid * np.interp(paid, years[: n + 1], zeros[: n + 1]))
        return float(coupons @ discounts + discounts[-1] - 1)

    for n, (maturity, quote) in enumerate(quotes.items()):
        if maturity <= 1:
            zeros[n] = np.log1p(quote * maturity * 365 / 360) / maturity
            continue
        paid = np.arange(maturity, 1e-9, -1)[::-1]
        swap = n, paid, quote * np.diff(paid, prepend=0)
        if value(-1.0, *swap) * value(5.0, *swap) > 0:
            raise InputError(
                f"no zero rate prices the {maturity:g}-year swap at {quote:.2%} given the shorter"
                " quotes"
            )
        zeros[n] = scipy.optimize.brentq(value, -1.0, 5.0, swap, xtol=1e-13)
    return pd.Series(zeros, years)


class Curves:
    """The discount curve of each economy on any day, which the method `on` returns.

    A curve is built from the quotes of the last 35 days in `curves`, or from those in `macro` if
    `curves` has none.

    Args:
        macro: The table `cleaned.macro`, with `economy`, `date`, `rate_3m` and `rate_1y`.
        curves: The input table `curves`, with `economy`, `date`, `tenor` and `rate`, or None.
        flat_rate: The zero rate, as a decimal per year, that is used for every economy and maturity
            if both tables are empty.

    Chapter 6 shows it in use.
    """

    def __init__(
        self, macro: pd.DataFrame, curves: pd.DataFrame | None, flat_rate: float | None = None
    ) -> None:
        self._flat_rate = flat_rate
        self._quotes = {}
        for economy, rows in macro.groupby("economy", observed=True):
            self._quotes[economy, "macro"] = rows.set_index("date")[
                ["rate_3m", "rate_1y"]
            ].set_axis([0.25, 1.0], axis=1)
        for economy, rows in [] if curves is None else curves.groupby("economy", observed=True):
            years = rows["tenor"].astype("str").map(tenor_years)
            self._quotes[economy, "curves"] = (
                rows.groupby(["date", years])["rate"].first().unstack()
            )

    def on(self, economy: str, date: pd.Timestamp) -> tuple[pd.Series | None, str]:
        """Compute an economy's zero rates on a day, from the latest quote of each tenor.

        Args:
            economy: The economy's code.
            date: The day of the curve.

        Returns:
            A Series of continuously compounded zero rates indexed by years, and the name of its
            source ("curves", "macro" or "flat_rate"). Without a recent quote, these are None and
            "none".
        """
        for source in (
            source for source in ("curves", "macro") if (economy, source) in self._quotes
        ):
            recent = self._quotes[economy, source].loc[
                date - pd.Timedelta(days=MAX_MACRO_AGE) : date
            ]
            if len(recent) and len(quotes := recent.ffill().iloc[-1].dropna()):
                try:
                    return bootstrap(quotes), source
                except InputError as error:
                    raise InputError(
                        f"{source}, {economy} on {date:%Y-%m-%d}, column rate: {error}. Correct it."
                    ) from None
        return (None, "none") if self._quotes else (pd.Series({1.0: self._flat_rate}), "flat_rate")
