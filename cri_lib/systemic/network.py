"""Build a month's network of partial default correlations, and rank its firms (report 7.1-7.2).

`network_on` runs the steps of section 7.1 in order. `centrality` and `ranked` then combine the
network with the firms' sizes into a ranking of systemic importance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from threadpoolctl import threadpool_limits

from cri_lib._support import checks
from cri_lib._support.arrays import month_number
from cri_lib.errors import InputError
from cri_lib.systemic.concord import sparsest_network
from cri_lib.systemic.dynamics import WINDOW, Dynamics, fit_dynamics
from cri_lib.systemic.factors import PAIR, fit_factors
from cri_lib.systemic.institutions import Institutions
from cri_lib.systemic.recalibration import forward_correlation, recalibrate

MIN_INSTITUTIONS, MIN_HISTORY, MIN_OBSERVATIONS = 5, 36, 24


class Network(NamedTuple):
    """One month's network, with a record of how it was fitted.

    `partial` has the partial correlations, with `firm_id` as index and columns. `curves` has each
    firm's cumulative PDs by `curve`: the "target", and the factor model's "before" and "after"
    recalibration. `summary` is one row of statistics on the steps.
    """

    partial: pd.DataFrame
    curves: pd.DataFrame
    summary: pd.DataFrame


def with_history(data: Institutions, date: pd.Timestamp) -> pd.Index:
    """Return the firms that have PDs in at least 24 of the 60 months to `date`."""
    observed = data.logits.loc[:date].tail(WINDOW).xs("pd", axis=1, level=1).count()
    return observed.index[observed >= MIN_OBSERVATIONS]


def members(data: Institutions, date: pd.Timestamp) -> pd.Index:
    """Return the institutions that have a PD and total assets on `date`, and enough history."""
    if date not in data.assets.index.unique("date") or len(data.medians.loc[:date]) < MIN_HISTORY:
        return pd.Index([], dtype="str")
    return with_history(data, date).intersection(data.assets.loc[date].index).sort_values()


def dynamics_on(
    data: Institutions, firms: pd.Index, date: pd.Timestamp, rng: np.random.Generator
) -> Dynamics:
    """Fit the factor model of some firms to the months up to `date`."""
    domiciles = data.labels.loc[firms, "domicile"]
    medians = data.medians.loc[:date]
    kinds, names = (medians.columns.get_level_values(level) for level in ("kind", "name"))
    factors = fit_factors(medians.loc[:, (kinds != "economy") | names.isin(domiciles)])
    economy = np.array([factors.names.index(("economy", name)) for name in domiciles])
    series = (
        data.logits.loc[:date, pd.MultiIndex.from_product([firms, PAIR])]
        .to_numpy()
        .reshape(-1, len(firms), 2)
    )
    return fit_dynamics(factors, series, economy, rng)


def network_on(data: Institutions, date: pd.Timestamp, scenarios: int, seed: int) -> Network:
    """Compute the network of one month end, using no data after `date`."""
    firms = members(data, date)
    rng = np.random.default_rng([seed, int(month_number(date.to_datetime64())) + 10**5])
    targets = data.curves.loc[date].loc[firms]

    # BLAS threads would compete with the compiled kernels, and their number would change the last
    # digits.
    with threadpool_limits(1, user_api="blas"):
        estimated = dynamics_on(data, firms, date, rng)
        dynamics, fitted = recalibrate(estimated, targets.to_numpy(), rng)
        correlation = forward_correlation(dynamics, scenarios, rng)
        partial, penalty = sparsest_network(correlation)

    errors = np.sqrt(
        np.mean(np.log(fitted / np.maximum(targets.to_numpy(), 1e-12)[:, None]) ** 2, axis=2)
    )
    summary = {
        "date": date,
        "institutions": len(firms),
        "factors_used": np.count_nonzero(estimated.loadings[..., 0]) / len(firms),
        "threshold": estimated.threshold,
        "error_before": np.median(errors[:, 0]),
        "error_after": np.median(errors[:, 1]),
        "mean_correlation": correlation[np.triu_indices(len(firms), 1)].mean(),
        "penalty": penalty,
        "links": np.count_nonzero(partial) // 2,
    }
    curves = {"target": targets.to_numpy(), "before": fitted[:, 0], "after": fitted[:, 1]}
    tables = {
        name: pd.DataFrame(values, targets.index, targets.columns)
        for name, values in curves.items()
    }
    return Network(
        pd.DataFrame(partial, firms, firms),
        pd.concat(tables, names=["curve", "firm_id"]),
        pd.DataFrame([summary]),
    )


def moving_average(networks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average each pair's partial correlation over the networks that contain both firms.

    The result covers the firms of the last network.
    """
    firms = networks[-1].index
    total, months = np.zeros((2, len(firms), len(firms)))
    for network in networks:
        values = network.reindex(index=firms, columns=firms).to_numpy()
        total += np.nan_to_num(values)
        months += ~np.isnan(values)
    return pd.DataFrame(total / months, firms, firms)


def centrality(partial: pd.DataFrame, assets: pd.Series) -> pd.Series:
    """Score each firm's systemic importance from its links and its size (report 7.2).

    The scores are the leading eigenvector of Q abs(P) Q, where P holds the partial correlations and
    the diagonal matrix Q holds each firm's share of all assets. A firm scores high if it is large
    and strongly linked to other firms that score high.

    Args:
        partial: The symmetric matrix P, with firms as index and columns, and zeros on the diagonal.
        assets: Total assets by firm, in one money unit.

    Returns:
        A Series of non-negative scores by firm, whose squares sum to one.

    Example:
        Of three equal firms in a chain, the middle one matters most:

        >>> chain = pd.DataFrame([[0, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0]])
        >>> centrality(chain, pd.Series([1, 1, 1])).round(2).tolist()
        [0.5, 0.71, 0.5]
    """
    partial = partial if isinstance(partial, pd.DataFrame) else pd.DataFrame(np.asarray(partial))
    if len(partial) != partial.shape[1] or partial.empty:
        raise InputError(
            f"partial has shape {partial.shape}. Give a row and a column for each firm."
        )
    if partial.columns.is_unique and partial.index.isin(partial.columns).all():
        partial = partial[partial.index]
    sizes = checks.paired(
        pd.Series(assets) if isinstance(assets, dict) else assets,
        "assets",
        partial.index,
        "partial",
    )
    sizes = checks.numbers_within(sizes, "assets", 0, np.inf, "an amount of zero or more")
    if sizes.shape != (len(partial),) or not sizes.any():
        raise InputError(f"assets must hold an amount for each of the {len(partial):,} firms.")
    share = sizes / sizes.sum()
    weighted = np.abs(
        checks.numbers_within(partial, "partial", -np.inf, np.inf, "a number")
    ) * np.outer(share, share)
    largest, vector = eigh(weighted, subset_by_index=[len(share) - 1] * 2)
    scores = np.abs(vector[:, 0])
    # A small firm's score can lie below the eigensolver's rounding error. Power iterations recover
    # it, because they add only positive terms.
    scores[scores < 1e-12] = 0
    for _ in range(50 if largest[0] > 0 else 0):
        scores = (scores + weighted @ scores / largest[0]) / 2
    return pd.Series(scores / np.linalg.norm(scores), partial.index)


def ranked(scores: pd.Series, assets: pd.Series, labels: pd.DataFrame) -> pd.DataFrame:
    """Rank the firms by score: worldwide, within their region and within their economy.

    CriSIFI ranks banks and insurers together, CriSIB the banks alone, and CriSII the insurers.
    """
    table = labels.loc[scores.index].assign(assets=assets, score=scores, everyone=0)
    table["size_rank"] = table["assets"].rank(ascending=False, method="min")
    for index, kinds in {
        "crisifi": ["bank", "insurer"],
        "crisib": ["bank"],
        "crisii": ["insurer"],
    }.items():
        own = table[table["kind"].isin(kinds)]
        for suffix, key in {"": "everyone", "_region": "region", "_economy": "domicile"}.items():
            table[index + suffix] = own.groupby(key)["score"].rank(ascending=False, method="min")
    ranks = table.filter(regex="^crisi|_rank$").columns
    return (
        table.drop(columns="everyone")
        .astype(dict.fromkeys(ranks, "Int64"))
        .rename_axis("firm_id")
        .reset_index()
    )
