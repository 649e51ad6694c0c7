"""Estimate distance to default (DTD) for every firm and month end, in two stages (report 3.2).

The default point counts a share delta of a firm's other liabilities. The first stage estimates
delta and the asset volatility sigma together for each firm, from two years of market caps. One
firm's delta is noisy, so the estimates are averaged over similar firms. The second stage holds
delta at that average and estimates sigma again, from one year of market caps.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cri_lib._support import checks
from cri_lib._support.arrays import Floats, Ints, carried_to
from cri_lib._support.parallel import in_threads
from cri_lib._support.progress import progress_bar
from cri_lib.errors import InputError, suggest
from cri_lib.inputs import value_checks
from cri_lib.merton import likelihood
from cri_lib.merton.likelihood import CORE_DEBT, OTHER_DEBT, PUT
from cri_lib.merton.observations import REQUIRED, Observations, caveats_about, observe
from cri_lib.merton.options import LONG_TERM_SHARE
from cri_lib.reference import FINANCIAL

MIN_POOL = 10
POOLINGS = ("sector", "financial")


def pool_deltas(months: pd.DataFrame, pooling: str) -> pd.DataFrame:
    """Average the first-stage deltas (`own_delta`) of firm-months over pools of similar firms.

    The result has one row per `group`, `sector` and `date`. Its `delta` is the pool's mean, and
    `estimates` counts the deltas in the pool. A pool with fewer than ten takes the mean of its
    whole calibration group, or a blank if the group also has fewer than ten. `source` says which
    applied.
    """
    pool = months["sector"] if pooling == "sector" else months["sector"] == FINANCIAL
    in_pool = months["own_delta"].groupby([months["group"], pool, months["date"]])
    in_group = months["own_delta"].groupby([months["group"], months["date"]])
    estimates = in_pool.transform("count")
    group_is_enough = in_group.transform("count") >= MIN_POOL
    fallback = in_group.transform("mean").where(group_is_enough)
    source = (
        pd.Series("none", months.index)
        .mask(group_is_enough, "group")
        .mask(estimates >= MIN_POOL, "pool")
    )
    keys = ["group", "sector", "date"]
    pooled = months[keys].assign(
        delta=in_pool.transform("mean").where(estimates >= MIN_POOL, fallback),
        estimates=estimates,
        source=source,
    )
    return pooled.drop_duplicates(keys).sort_values(keys, ignore_index=True)


def saved_deltas(saved: pd.DataFrame, months: pd.DataFrame) -> pd.DataFrame:
    """Extend a saved table of pooled deltas to cover new firm-months.

    The last saved deltas are carried forward. A sector that had no firms takes its group's mean.
    """
    keys = ["group", "sector", "date"]
    saved = carried_to(saved, keys[:2], months["date"].max())
    unseen = (
        months[keys]
        .drop_duplicates()
        .merge(saved[keys], how="left", indicator=True)
        .query("_merge == 'left_only'")
    )
    means = saved.groupby(["group", "date"], as_index=False)["delta"].mean()
    return pd.concat(
        [saved, unseen[keys].merge(means).assign(estimates=0, source="group")], ignore_index=True
    )


DTD_CAP = 100.0
COLUMNS = ["firm_id", "date", "dtd", "sigma", "delta", "asset_value", "status"]
STATUS_MEANINGS = {
    "ok": "Estimated.",
    "no_debt": f"The default point is zero, so DTD is infinite; it is given as {DTD_CAP:g}.",
    "capped": f"DTD came out above {DTD_CAP:g} and is given as that.",
    "no_valid_day_in_month": (
        "No day of this month has a traded price, a usable statement and a rate."
    ),
    "too_few_days": (
        f"Fewer than {likelihood.MIN_DAYS_FOR_SIGMA} valid days in the last twelve months."
    ),
    "no_pooled_delta": "Fewer than ten firms in the calibration group have a first-stage delta.",
    "no_variation": "The market cap never changed in the last twelve months.",
    "not_converged": (
        "The likelihood has no maximum for an asset volatility between 0.0001% and 1,000%."
    ),
}
_FIRMS_AT_A_TIME = 128


@checks.takes_frames
def estimate_dtd(
    daily: pd.DataFrame,
    delta: float | None = None,
    *,
    pooling: str = "sector",
    long_term_share: float = LONG_TERM_SHARE,
) -> pd.DataFrame:
    """Estimate each firm's distance to default (DTD) at month ends from daily market caps.

    Equity is treated as a one-year call option on the firm's assets, and DTD is log(V / L) / sigma.
    The market value of assets V and their volatility sigma cannot be observed, so they are
    estimated by transformed-data maximum likelihood on the last twelve months (report 3.2). The
    default point L is current liabilities, plus half of long-term debt, plus a share `delta` of
    other liabilities.

    Args:
        daily: One row per firm and trading day, with `firm_id`, `date`, `market_cap`,
            `current_liabilities`, `long_term_debt`, `other_liabilities`, `total_assets` (all in one
            money unit) and `rate` (the risk-free rate a year, 0.05 for 5%). A day is ignored if one
            of these amounts or the rate is blank, or if its market cap or total assets are zero.
            Negative other liabilities count as zero. Four columns are optional. `volume` marks days
            without trades, which are ignored; without it, a run of three or more equal market caps
            counts only on its first day. `economy` gives each economy its own trading calendar,
            made of its dates in the table. `sector` and `group` define the pools over which delta
            is averaged.
        delta: A number from 0 to 1 fixes delta for all firms. With None, delta is estimated for
            each firm from the last two years (at least 250 valid days) and then averaged over the
            firm's pool, which needs ten firms with an estimate in the group.
        pooling: "sector" averages delta within each sector. "financial" uses two pools, financial
            firms and all others.
        long_term_share: The share of long-term debt in the default point, from 0 to 1.

    Returns:
        A table with one row per firm and calendar month end, from the firm's first month in `daily`
        to its last. Beside `firm_id` and `date` it has these columns.

        - `dtd`: the distance to default in standard deviations, capped at 100.
        - `sigma`: the annual volatility of assets, as a decimal.
        - `delta`: the share of other liabilities that was used.
        - `asset_value`: the market value of assets, in the money unit of `daily`.
        - `status`: "ok", or the reason why the DTD is blank or capped.

    Example:
        A firm with far more equity than debt has about the volatility of its shares, here 16% a
        year:

        >>> days = pd.bdate_range("2018-01-01", "2018-12-31")
        >>> daily = pd.DataFrame({"firm_id": "A", "date": days, "rate": 0.02})
        >>> daily["market_cap"] = 100 * np.exp(0.01 * (daily.index % 2))
        >>> daily[["total_assets", "current_liabilities"]] = 50.0, 1.0
        >>> daily[["long_term_debt", "other_liabilities"]] = 0.0
        >>> last = estimate_dtd(daily, delta=0.5).iloc[-1]
        >>> print(f"{last['sigma']:.2f} {last['dtd']:.0f} {last['status']}")
        0.16 29 ok
    """
    if delta is not None and not (isinstance(delta, int | float | np.number) and 0 <= delta <= 1):
        raise InputError(f"delta={delta!r} must be a number from 0 to 1, or None to estimate it.")
    if pooling not in POOLINGS:
        raise InputError(f"pooling='{pooling}' is not known. {suggest(str(pooling), POOLINGS)}")
    checks.require_columns(daily, "daily", REQUIRED)
    if daily.empty:
        raise InputError("daily has no rows. Give at least 50 days of one firm.")
    share = checks.numbers_within(long_term_share, "long_term_share", 0, 1, "a share from 0 to 1")
    seen = observe(daily, long_term_share=float(share))
    value_checks.warn_of(caveats_about(daily))
    return second_stage(seen, pooled_or_fixed(first_stage(seen, delta), delta, pooling))


def first_stage(seen: Observations, delta: float | None) -> pd.DataFrame:
    """Estimate each firm-month's `own_delta`, or leave it blank if `delta` is fixed."""
    return seen.months.assign(own_delta=_own_deltas(seen) if delta is None else np.nan)


def pooled_or_fixed(months: pd.DataFrame, delta: float | None, pooling: str) -> pd.DataFrame:
    """Return the deltas for the second stage: pooled first-stage estimates, or the fixed one."""
    pooled = pool_deltas(months, pooling)
    return pooled if delta is None else pooled.assign(delta=float(delta), source="fixed")


def second_stage(seen: Observations, pooled: pd.DataFrame) -> pd.DataFrame:
    """Estimate sigma, asset value and DTD for each firm-month, given the `pooled` deltas."""
    months = seen.months.merge(pooled, how="left", on=["group", "sector", "date"])
    return months.assign(**_distances(seen, months["delta"].to_numpy(copy=True)))[COLUMNS]


def _firm_batches(seen: Observations, label: str) -> Iterator[Ints]:
    with progress_bar(label, len(seen.months), " firm-months") as bar:
        for first in range(0, len(seen.firm_starts) - 1, _FIRMS_AT_A_TIME):
            starts = seen.firm_starts[first : first + _FIRMS_AT_A_TIME + 1]
            yield starts
            bar.update(int(starts[-1] - starts[0]))


def _own_deltas(seen: Observations) -> Floats:
    deltas = np.full(len(seen.months), np.nan)
    windows = seen.windows(24)
    for starts in _firm_batches(seen, "DTD stage 1, delta"):
        in_threads(
            likelihood.estimate_deltas,
            len(starts) - 1,
            seen.days,
            seen.expires,
            windows,
            starts,
            deltas,
        )
    # Starting values left by later months must not affect earlier ones, even in the last digit.
    seen.days[PUT] = 0
    return deltas


def _distances(seen: Observations, deltas: Floats) -> dict[str, Floats]:
    count = len(deltas)
    windows = seen.windows(12)
    codes = np.zeros(count, np.int64)
    last_day = np.zeros(count, np.int64)
    fitted = np.full((count, 2), np.nan)
    for starts in _firm_batches(seen, "DTD stage 2, sigma"):
        given = seen.days, seen.expires, windows, starts, seen.log_caps, deltas
        in_threads(likelihood.estimate_sigmas, len(starts) - 1, *given, codes, last_day, fitted)
    ok = codes == likelihood.OK
    sigma, assets_over_cap = fitted.T
    day = last_day[ok]
    debt = np.full(count, np.nan)
    log_cap = np.full(count, np.nan)
    debt[ok] = seen.days[CORE_DEBT, day] + np.nan_to_num(deltas[ok]) * seen.days[OTHER_DEBT, day]
    log_cap[ok] = seen.log_caps[day]
    with np.errstate(divide="ignore"):
        dtd = (assets_over_cap - np.log(debt)) / sigma
    status = np.array(likelihood.STATUSES, dtype=object)[codes]
    status[dtd > DTD_CAP] = "capped"
    status[debt == 0] = "no_debt"
    assets = np.exp(log_cap + assets_over_cap)
    return {
        "dtd": np.minimum(dtd, DTD_CAP),
        "sigma": sigma,
        "asset_value": assets,
        "status": status,
    }
