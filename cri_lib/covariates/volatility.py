"""SIGMA: the deviation of a firm's daily returns about their regression on the index (report 2.1, 3.1)."""

import numpy as np
from numba import njit

from cri_lib.arrays import Floats, Ints
from cri_lib.periods import TRADING_DAYS_PER_YEAR
from cri_lib.threads import in_threads
from cri_lib.vector_math import THREADED

MIN_RETURNS = 50
DAYS_PER_MONTH = 21


@njit(**THREADED)
def _fill_deviations(months: Ints, own: Floats, index: Floats, first: Ints, stop: Ints, deviations: Floats) -> None:
    for m in months:
        if stop[m] - first[m] >= MIN_RETURNS:
            y, x = own[first[m] : stop[m]], index[first[m] : stop[m]]
            mean_y, mean_x = y.mean(), x.mean()
            yy = xy = xx = 0.0
            for t in range(len(y)):
                yy += (y[t] - mean_y) ** 2
                xy += (y[t] - mean_y) * (x[t] - mean_x)
                xx += (x[t] - mean_x) ** 2
            deviations[m] = np.sqrt(max(yy - (xy * xy / xx if xx > 0 else 0.0), 0.0) / (len(y) - 1))


def idiosyncratic_volatility(firm: Ints, day: Ints, cap: Floats, index: Floats, of: Ints, on: Ints) -> Floats:
    """SIGMA on a monthly scale for firms `of`, over the 250 trading days that end with day number `on`.

    The daily arrays are sorted by firm and trading day. A return needs values on two trading days in a row.
    """
    own, market = cap[1:] / cap[:-1] - 1, index[1:] / index[:-1] - 1
    valid = (firm[1:] == firm[:-1]) & (np.diff(day) == 1) & ~np.isnan(own + market)
    span = int(max(day.max(initial=0), on.max(initial=0))) + TRADING_DAYS_PER_YEAR + 1
    keys, ends = firm[1:][valid].astype(np.int64) * span + day[1:][valid], of.astype(np.int64) * span + on
    first, stop = (np.searchsorted(keys, edge, side="right") for edge in (ends - TRADING_DAYS_PER_YEAR, ends))
    deviations = np.full(len(first), np.nan)
    in_threads(_fill_deviations, len(first), own[valid], market[valid], first, stop, deviations)
    return deviations * np.sqrt(DAYS_PER_MONTH)
