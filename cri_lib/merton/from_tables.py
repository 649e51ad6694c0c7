"""Compute distance to default (DTD) from cleaned tables, at month ends and between them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numba import njit

from cri_lib._support.arrays import (
    Floats,
    Ints,
    at_rows,
    day_number,
    last_month_end,
    latest_rows,
    month_end,
    month_number,
    positions,
)
from cri_lib._support.checks import firm_rows, require_columns
from cri_lib._support.parallel import each
from cri_lib._support.pieces import count_pieces
from cri_lib._support.vector_math import FAST
from cri_lib.errors import READY_MODEL, InputError
from cri_lib.merton.definition import (
    NAIVE,
    OWN_FORMULA,
    REPORT,
    Definition,
    Formula,
    by_formula,
    naive_dtd,
)
from cri_lib.merton.estimation import (
    DTD_CAP,
    STATUS_MEANINGS,
    first_stage,
    pooled_or_fixed,
    saved_deltas,
    second_stage,
)
from cri_lib.merton.joint import with_joint_deltas
from cri_lib.merton.likelihood import CORE_DEBT, DISCOUNT, OTHER_DEBT
from cri_lib.merton.observations import Observations, day_terms, observe, valid_days
from cri_lib.merton.options import LONG_TERM_SHARE, DtdOptions
from cri_lib.merton.pricing import imply_assets
from cri_lib.treatment.cleaned import Cleaned, dtd_inputs

_HUGE_GAP = 10**7  # trading days


@dataclass(frozen=True)
class Distances:
    """The month-end distances to default of a data set.

    `dtd` uses the statements as reported, and is for calibration. `merged_dtd` has the acquirers
    again, on statements adjusted for their mergers. `dtd_definition` is the table of a
    `Definition`. If that names a formula, the formula gave the columns `dtd` and `status`, and the
    other columns are still the report's estimates.
    """

    dtd: pd.DataFrame
    merged_dtd: pd.DataFrame
    pooled_deltas: pd.DataFrame
    dtd_definition: pd.DataFrame | None = None

    def with_dtd(self, dtd: pd.DataFrame, *, own: bool = False) -> "Distances":
        """Return these distances with the table `dtd` in place of their own.

        A table that differs from the original, or is marked as the user's `own`, is recorded as
        coming from a user's formula.
        """
        if dtd.equals(self.dtd) and not own:
            return self
        require_columns(dtd, "dtd", self.dtd.columns)
        rows = firm_rows(dtd, "dtd")
        rule = Definition.of(self.dtd_definition)._replace(dtd_method=OWN_FORMULA)
        acquirers = rows["firm_id"].isin(self.merged_dtd["firm_id"].unique())
        return replace(self, dtd=rows, merged_dtd=rows[acquirers], dtd_definition=rule.table())

    def of(self, ids: pd.Series) -> "Distances":
        """Return the distances of the firms with these ids."""
        wanted = ids.unique()
        dtd, merged = (
            table[table["firm_id"].isin(wanted)] for table in (self.dtd, self.merged_dtd)
        )
        return replace(self, dtd=dtd, merged_dtd=merged)


def _observed(
    cleaned: Cleaned, market: pd.DataFrame, figures: pd.DataFrame, rule: Definition
) -> Observations:
    clock = market["trading_day"].to_numpy()
    if "recounted" in market:
        # A jump in the share count is not a return. Placing a huge gap in time there removes its
        # effect on the volatility.
        clock = clock + _HUGE_GAP * market["recounted"].groupby(market["firm"]).cumsum().to_numpy()
    return observe(dtd_inputs(cleaned, market, figures), clock, rule.long_term_share)


def _own_deltas(part: Cleaned, delta: float | None, rule: Definition) -> pd.DataFrame:
    return first_stage(_observed(part, part.days, part.statements, rule), delta)


def _at_deltas(
    part: Cleaned, pooled: pd.DataFrame, rule: Definition, saved: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run the second stage for a partition's firms, and for its acquirers on adjusted figures."""
    seen = _observed(part, part.days, part.statements, rule)
    pooled = saved_deltas(pooled, seen.months) if saved else pooled
    dtd = second_stage(seen, pooled)
    acquirers = part.days["firm"].isin(part.merged_statements["firm"])
    if not acquirers.any():
        return dtd, dtd[:0]
    return dtd, second_stage(
        _observed(part, part.days[acquirers], part.merged_statements, rule), pooled
    )


def _with_formula(found: Distances, formula: Formula, cleaned: Cleaned) -> Distances:
    """Replace the estimated DTD of every firm-month by the formula's."""
    rule = Definition.of(found.dtd_definition)

    def renewed(table: pd.DataFrame, statements: str) -> pd.DataFrame:
        rows = table.assign(firm=positions(table["firm_id"], cleaned.firms["firm_id"]))
        parts = [
            by_formula(formula, part, getattr(part, statements), rule, own)
            for part, own in cleaned.parts(rows)
        ]
        return pd.concat(parts).sort_index().drop(columns="firm") if parts else table

    return replace(
        found,
        dtd=renewed(found.dtd, "statements"),
        merged_dtd=renewed(found.merged_dtd, "merged_statements"),
    )


def _by_firm(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the partitions in order of firm, so that sums do not depend on the split."""
    table = pd.concat(parts, ignore_index=True)
    return (
        table
        if table["firm_id"].is_monotonic_increasing
        else table.sort_values("firm_id", kind="stable", ignore_index=True)
    )


def distances(cleaned: Cleaned, options: DtdOptions, formula: Formula | None = None) -> Distances:
    """Estimate distance to default for every firm and month end, in the two stages of report 3.2.

    Args:
        cleaned: The cleaned tables, from `clean` or `Run.cleaned`. If their prices are monthly,
            `naive_dtd` replaces the report's estimate.
        options: A run's settings. This step reads `delta`, `starting_delta`, `delta_pooling`,
            `long_term_share` and `dtd_method`.
        formula: A function to use in place of the report's estimate. Like `naive_dtd`, it takes one
            firm's days and returns a Series with the same index.

    Returns:
        An object with these tables.

        - `dtd`: the columns of `estimate_dtd` for every firm-month, and the first stage's
          `own_delta`.
        - `merged_dtd`: the acquirers' rows again, on statements adjusted for their mergers.
        - `pooled_deltas`: the `delta` of each `group`, `sector` and `date`, with its `source` and
          the number of `estimates` in the pool.
        - `dtd_definition`: how DTD was defined, or None for the report's definition.

    Chapter 3b shows it in use.
    """
    method = OWN_FORMULA if formula else NAIVE if cleaned.monthly else options.dtd_method
    rule = Definition(options.long_term_share, method, monthly_prices=cleaned.monthly)
    if rule.dtd_method != REPORT:
        rule = rule._replace(formula_delta=options.delta or 0.0)
    count = count_pieces(cleaned.market)
    joint = options.delta_pooling == "joint"
    tasks = ((part, options.delta, rule) for part, _ in cleaned.parts())
    own = _by_firm(each("own deltas", _own_deltas, tasks, count))
    pooled = pooled_or_fixed(own, options.delta, "sector" if joint else options.delta_pooling)
    if joint and options.delta is None and not cleaned.monthly:
        pooled = with_joint_deltas(pooled, own, cleaned, rule.long_term_share)
    if options.starting_delta is not None:
        pooled.loc[pooled["delta"].isna(), ["delta", "source"]] = options.starting_delta, "start"
    parts = each(
        "distances", _at_deltas, ((part, pooled, rule) for part, _ in cleaned.parts()), count
    )
    dtd, merged = map(_by_firm, zip(*parts, strict=True))
    found = Distances(dtd.assign(own_delta=own["own_delta"]), merged, pooled, rule.table())
    if rule.dtd_method != REPORT:
        found = _with_formula(found, formula or naive_dtd, cleaned)
    # Where most firms have no statements, the model can go without DTD.
    most_have_statements = 2 * cleaned.statements["firm"].nunique() > len(cleaned.firms)
    if most_have_statements and not (found.dtd["status"] == "ok").any():
        commonest = found.dtd["status"].mode()[0]
        remedy = (
            "Add firms, or set delta or starting_delta"
            if commonest == "no_pooled_delta"
            else "Run `cri check`"
        )
        raise InputError(
            f"No firm-month has a distance to default. Most often: {STATUS_MEANINGS[commonest]}"
            f" {remedy}. " + READY_MODEL
        )
    return found


def distances_at(
    cleaned: Cleaned, firms: Ints, saved: pd.DataFrame, definition: pd.DataFrame | None
) -> Distances:
    """Run only the second stage for some firms, with saved models' deltas and DTD definition."""
    rule = Definition.of(definition)
    if rule.monthly_prices != cleaned.monthly:
        fitted_on = "monthly" if rule.monthly_prices else "daily"
        raise InputError(
            f"These models were fitted on {fitted_on} prices. Give a market table of that"
            " frequency."
        )
    if rule.dtd_method == OWN_FORMULA:
        raise InputError(
            "These models were fitted on a DTD formula from a notebook, which scoring cannot"
            " compute. Put the new days in the run's tables and give `cri run` again;"
            " results/latest.parquet then has the last day's scores."
        )
    parts = [
        _at_deltas(part, saved, rule, saved=True)
        for part, _ in cleaned.parts(pd.DataFrame({"firm": firms}))
    ]
    dtd, merged = map(_by_firm, zip(*parts, strict=True))
    found = Distances(dtd, merged, saved, definition)
    return _with_formula(found, naive_dtd, cleaned) if rule.dtd_method == NAIVE else found


@njit(**FAST)
def _distances(debt: Floats, discount: Floats, sigma: Floats) -> Floats:
    """Compute DTD given sigma, where `debt` is the default point divided by the market cap."""
    dtd = np.full(len(debt), np.nan)
    log_equity, x, log_cdf, hazard = np.empty((4, 1))
    for i in range(len(debt)):
        if debt[i] > 0 and sigma[i] > 0:
            log_equity[0] = -np.log(debt[i] * discount[i])
            x[0] = np.log1p(1 / (debt[i] * discount[i]))
            imply_assets(log_equity, sigma[i], x, log_cdf, hazard)
            dtd[i] = min((x[0] + np.log(discount[i])) / sigma[i], DTD_CAP)
        elif debt[i] == 0 and sigma[i] > 0:
            dtd[i] = DTD_CAP
    return dtd


def dtd_on_days(
    cleaned: Cleaned,
    figures: pd.DataFrame,
    monthly: pd.DataFrame,
    days: pd.DataFrame,
    definition: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Compute DTD on `days` from cleaned tables, by `daily_dtd` or the `definition`'s formula."""
    rule = Definition.of(definition)
    keys = days[["firm_id", "date"]]
    if rule.dtd_method == NAIVE:
        return by_formula(naive_dtd, cleaned, figures, rule, keys.assign(delta=rule.formula_delta))
    if rule.dtd_method == OWN_FORMULA:
        # The formula was defined in another notebook, so its last month-end value is carried on.
        before = keys.assign(date=last_month_end(days["date"])).merge(monthly, how="left")
        return before[["firm_id", "dtd", "delta", "status"]].assign(date=days["date"].to_numpy())
    # The days before a month decide whether its first prices are stale.
    market = cleaned.days
    since = month_end(month_number(days["date"]).min() - 2)
    market = market[market["firm"].isin(days["firm"]) & (market["date"] > since)]
    inputs = dtd_inputs(cleaned, market, figures).assign(firm=market["firm"])
    return daily_dtd(inputs, monthly, days, rule.long_term_share)


def daily_dtd(
    inputs: pd.DataFrame,
    monthly: pd.DataFrame,
    days: pd.DataFrame,
    long_term_share: float = LONG_TERM_SHARE,
) -> pd.DataFrame:
    """Compute DTD between month ends, with the sigma and delta of the last month end.

    Each row of `days` gets the `dtd` of the month's last valid day so far, a `delta` and a
    `status`. `inputs` is the daily table of `estimate_dtd`, and `monthly` is its result. `inputs`
    must be sorted by an integer column `firm` and by date, and `days` has `firm`, `firm_id` and
    `date`.
    """
    firm = days["firm"].to_numpy()
    dates = days["date"]
    traded = inputs["firm"].to_numpy()
    day = day_number(inputs["date"])
    valid, expires = valid_days(inputs, np.arange(len(inputs)), traded, day)
    rows = np.flatnonzero(valid)
    found = latest_rows(traded[rows], inputs["date"].to_numpy()[rows], firm, dates)
    # The second of three equal caps turns stale once the third is seen. Then use the first, which
    # is the row before.
    found = np.where(at_rows(expires[rows], found) <= day_number(dates), found - 1, found)
    found = np.where(
        at_rows(month_number(inputs["date"])[rows], found) == month_number(dates), found, -1
    )

    terms, _ = day_terms(inputs, rows, long_term_share)
    core, other, discount = (
        at_rows(terms[row], found) for row in (CORE_DEBT, OTHER_DEBT, DISCOUNT)
    )
    fitted = days[["firm_id"]].assign(date=last_month_end(dates)).merge(monthly, how="left")
    debt = core + np.where(other > 0, fitted["delta"] * other, 0.0)
    dtd = _distances(debt, discount, fitted["sigma"].to_numpy(float, copy=True))
    status = np.where(dtd < DTD_CAP, "ok", "other")
    return days[["firm_id", "date"]].assign(
        dtd=dtd, delta=fitted["delta"].to_numpy(), status=status
    )
