"""One month's network of partial default correlations: all of report 7.1 in order."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cri_lib.periods import month_number
from cri_lib.systemic.dynamics import WINDOW, Dynamics, fit_dynamics
from cri_lib.systemic.factors import PAIR, fit_factors
from cri_lib.systemic.forward import forward_correlation
from cri_lib.systemic.institutions import Institutions
from cri_lib.systemic.penalty import sparsest_network
from cri_lib.systemic.recalibration import recalibrate

MIN_INSTITUTIONS, MIN_HISTORY, MIN_OBSERVATIONS = 5, 36, 24


class Network(NamedTuple):
    """`partial` is by `firm_id` both ways. `curves` has each firm's cumulative PDs by `curve`: target, before, after.

    `summary` is one row of the figures that describe each step.
    """

    partial: pd.DataFrame
    curves: pd.DataFrame
    summary: pd.DataFrame


def with_history(data: Institutions, date: pd.Timestamp) -> pd.Index:
    """The firms with two years of PDs in the last five."""
    observed = data.logits.loc[:date].tail(WINDOW).xs("pd", axis=1, level=1).count()
    return observed.index[observed >= MIN_OBSERVATIONS]


def members(data: Institutions, date: pd.Timestamp) -> pd.Index:
    """The institutions with a PD and assets on the date, and history enough."""
    if date not in data.assets.index.unique("date") or len(data.medians.loc[:date]) < MIN_HISTORY:
        return pd.Index([], dtype="str")
    return with_history(data, date).intersection(data.assets.loc[date].index).sort_values()


def dynamics_on(data: Institutions, firms: pd.Index, date: pd.Timestamp, rng: np.random.Generator) -> Dynamics:
    """Some firms' factor model, from the months up to `date`."""
    domiciles, medians = data.labels.loc[firms, "domicile"], data.medians.loc[:date]
    kinds, names = (medians.columns.get_level_values(level) for level in ("kind", "name"))
    factors = fit_factors(medians.loc[:, (kinds != "economy") | names.isin(domiciles)])
    economy = np.array([factors.names.index(("economy", name)) for name in domiciles])
    series = data.logits.loc[:date, pd.MultiIndex.from_product([firms, PAIR])].to_numpy().reshape(-1, len(firms), 2)
    return fit_dynamics(factors, series, economy, rng)


def network_on(data: Institutions, date: pd.Timestamp, scenarios: int, seed: int) -> Network:
    """From the months up to `date` alone."""
    firms, rng = members(data, date), np.random.default_rng([seed, int(month_number(date.to_datetime64())) + 10**5])
    targets = data.curves.loc[date].loc[firms]

    # BLAS threads would idle against the kernels', and their number would change the last digits.
    with threadpool_limits(1, user_api="blas"):
        estimated = dynamics_on(data, firms, date, rng)
        dynamics, fitted = recalibrate(estimated, targets.to_numpy(), rng)
        correlation = forward_correlation(dynamics, scenarios, rng)
        partial, penalty = sparsest_network(correlation)

    errors = np.sqrt(np.mean(np.log(fitted / np.maximum(targets.to_numpy(), 1e-12)[:, None]) ** 2, axis=2))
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
    tables = {name: pd.DataFrame(values, targets.index, targets.columns) for name, values in curves.items()}
    return Network(
        pd.DataFrame(partial, firms, firms), pd.concat(tables, names=["curve", "firm_id"]), pd.DataFrame([summary])
    )
