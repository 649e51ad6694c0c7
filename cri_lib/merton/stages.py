"""The two passes over each firm's month ends (report 3.2), in parallel over firms.

`days` holds the rows of a window (see `likelihood`) for every valid day of every firm. A month's window
is columns `first[m]:stop[m]` of it, less the days whose validity `expires` by that month.
"""

import numpy as np
from numba import njit

from cri_lib.arrays import Floats, Ints
from cri_lib.merton import likelihood
from cri_lib.merton.likelihood import (
    BOOK,
    KEPT_ROWS,
    LOG_EQUITY,
    OTHER_DEBT,
    PUT,
    ROWS,
    X,
    first_sigma,
    maximise,
)
from cri_lib.vector_math import FAST, THREADED

MIN_DAYS_FOR_DELTA, MIN_DAYS_FOR_SIGMA = 250, 50
DELTA_BAND = 0.05
_MAX_WINDOW = 731
_FLAT = 1e-12

STATUSES = ("ok", "too_few_days", "no_valid_day_in_month", "no_pooled_delta", "no_variation", "not_converged")
OK, TOO_FEW_DAYS, NO_VALID_DAY, NO_DELTA, NO_VARIATION, NOT_CONVERGED = range(len(STATUSES))
# Columns of the `months` array.
MONTH, FIRST, OWN_FIRST, STOP = range(4)


@njit(**FAST)
def _gather(days: Floats, expires: Ints, month: Ints, window: Floats, source: Ints) -> int:
    count = 0
    for t in range(month[FIRST], month[STOP]):
        source[count] = t
        count += expires[t] > month[MONTH]
    for row in range(KEPT_ROWS):
        for c in range(count):
            window[row, c] = days[row, source[c]]
    return count


@njit(**FAST)
def _keep_guesses(days: Floats, window: Floats, source: Ints, count: int) -> None:
    for c in range(count):
        days[PUT, source[c]] = window[PUT, c]


@njit(**FAST)
def _best_in_band(window: Floats, count: int, sigma: float, previous: float) -> tuple[float, float]:
    """The likelihood often peaks at an end of delta's range, and at times at both, so look at the ends too."""
    fresh = np.isnan(previous)
    low, high = (0.0, 1.0) if fresh else (max(0.0, previous - DELTA_BAND), min(1.0, previous + DELTA_BAND))
    best_sigma, best_delta, best = np.nan, np.nan, -np.inf
    for start in np.linspace(low, high, 5 if fresh else 2):
        guess = first_sigma(window, count, start) if fresh else sigma
        found_sigma, found_delta, value = maximise(window, count, guess, start, low, high)
        if value > best:
            best_sigma, best_delta, best = found_sigma, found_delta, value
    return best_sigma, best_delta


@njit(**THREADED)
def estimate_deltas(firms: Ints, days: Floats, expires: Ints, months: Ints, firm_starts: Ints, deltas: Floats) -> None:
    """Stage one: fill each firm-month's own delta, held within a band of the firm's last estimate."""
    window, source = np.empty((ROWS, _MAX_WINDOW)), np.empty(_MAX_WINDOW, np.int64)
    for firm in firms:
        sigma = previous = np.nan
        for m in range(firm_starts[firm], firm_starts[firm + 1]):
            count = _gather(days, expires, months[m], window, source)
            if count < MIN_DAYS_FOR_DELTA or source[count - 1] < months[m, OWN_FIRST]:
                continue
            # Without other liabilities the likelihood says nothing about delta.
            if window[OTHER_DEBT, :count].max() == 0 or np.ptp(window[BOOK, :count]) < _FLAT:
                continue
            found_sigma, found_delta = _best_in_band(window, count, sigma, previous)
            if not np.isnan(found_sigma):
                sigma, previous = found_sigma, found_delta
                deltas[m] = found_delta
                _keep_guesses(days, window, source, count)


@njit(**THREADED)
def estimate_sigmas(
    firms: Ints,
    days: Floats,
    expires: Ints,
    months: Ints,
    firm_starts: Ints,
    log_caps: Floats,
    deltas: Floats,
    status: Ints,
    last_day: Ints,
    fitted: Floats,
) -> None:
    """Stage two: given delta, fill the status, the last valid day, and sigma and log(V / E) on that day."""
    window, source = np.empty((ROWS, _MAX_WINDOW)), np.empty(_MAX_WINDOW, np.int64)
    for firm in firms:
        sigma = np.nan
        for m in range(firm_starts[firm], firm_starts[firm + 1]):
            count, delta = _gather(days, expires, months[m], window, source), deltas[m]
            if count == 0 or source[count - 1] < months[m, OWN_FIRST]:
                status[m] = NO_VALID_DAY
            elif count < MIN_DAYS_FOR_SIGMA:
                status[m] = TOO_FEW_DAYS
            elif np.isnan(delta) and window[OTHER_DEBT, :count].max() > 0:
                status[m] = NO_DELTA
            elif np.ptp(log_caps[source[:count]]) < _FLAT:
                status[m] = NO_VARIATION
            else:
                delta = 0.0 if np.isnan(delta) else delta
                guess = first_sigma(window, count, delta) if np.isnan(sigma) else sigma
                sigma = maximise(window, count, guess, delta, delta, delta)[0]
                status[m] = NOT_CONVERGED if np.isnan(sigma) else OK
            if status[m] == OK:
                _keep_guesses(days, window, source, count)
                for row in range(KEPT_ROWS):
                    window[row, 0] = window[row, count - 1]
                likelihood.invert(window, 1, sigma, delta)
                last_day[m], fitted[m, 0] = source[count - 1], sigma
                fitted[m, 1] = window[X, 0] - window[LOG_EQUITY, 0]
