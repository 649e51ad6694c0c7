"""One month's network of partial default correlations: all of report 7.1 in order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cri_lib.periods import month_number
from cri_lib.systemic.concord import sparsest_network
from cri_lib.systemic.dynamics import WINDOW, fit_dynamics
from cri_lib.systemic.factors import PAIR, fit_factors
from cri_lib.systemic.forward import forward_correlation
from cri_lib.systemic.institutions import Institutions
from cri_lib.systemic.recalibration import recalibrate

MIN_INSTITUTIONS, MIN_HISTORY, MIN_OBSERVATIONS = 5, 36, 24


@dataclass(frozen=True)
class Network:
    """`partial` is by `firm_id` both ways. `curves` has each firm's cumulative PDs by `curve`: target, before, after.

    `summary` has the figures that describe each step.
    """

    partial: pd.DataFrame
    curves: pd.DataFrame
    summary: dict[str, float]


def members(data: Institutions, date: pd.Timestamp) -> pd.Index:
    """The institutions with a PD and assets on the date, and two years of PDs in the last five."""
    if date not in data.assets.index.unique("date") or len(data.medians.loc[:date]) < MIN_HISTORY:
        return pd.Index([], dtype="str")
    observed = data.logits.loc[:date].tail(WINDOW).xs("pd", axis=1, level=1).count()
    return observed.index[observed >= MIN_OBSERVATIONS].intersection(data.assets.loc[date].index).sort_values()


def network_on(data: Institutions, date: pd.Timestamp, scenarios: int, seed: int) -> Network:
    """From the months up to `date` alone."""
    firms, rng = members(data, date), np.random.default_rng([seed, int(month_number(date.to_datetime64())) + 10**5])
    domiciles, medians = data.labels.loc[firms, "domicile"], data.medians.loc[:date]
    kinds, names = (medians.columns.get_level_values(level) for level in ("kind", "name"))
    factors = fit_factors(medians.loc[:, (kinds != "economy") | names.isin(domiciles)])
    economy = np.array([factors.names.index(("economy", name)) for name in domiciles])
    series = data.logits.loc[:date, pd.MultiIndex.from_product([firms, PAIR])].to_numpy().reshape(-1, len(firms), 2)
    targets = data.curves.loc[date].loc[firms]

    # BLAS threads would idle against the kernels', and their number would change the last digits.
    with threadpool_limits(1, user_api="blas"):
        estimated = fit_dynamics(factors, series, economy, rng)
        dynamics, fitted = recalibrate(estimated, targets.to_numpy(), rng)
        correlation = forward_correlation(dynamics, scenarios, rng)
        partial, penalty = sparsest_network(correlation)

    errors = np.sqrt(np.mean(np.log(fitted / np.maximum(targets.to_numpy(), 1e-12)[:, None]) ** 2, axis=2))
    summary = {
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
    tables = {name: pd.DataFrame(values, targets.index, targets.columns) for name, values in curves.items()}
    return Network(pd.DataFrame(partial, firms, firms), pd.concat(tables, names=["curve", "firm_id"]), summary)
