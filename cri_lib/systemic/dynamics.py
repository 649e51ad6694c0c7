"""Each institution's logit PD and POE as factors plus an AR(1) residual (report 7.1, steps e and f)."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from cri_lib.arrays import Floats, Ints
from cri_lib.systemic.factors import Factors
from cri_lib.systemic.lasso import adaptive_lasso
from cri_lib.systemic.residuals import autoregressions, sparse_correlation
from cri_lib.threads import in_threads

WINDOW = 60


@dataclass(frozen=True)
class Dynamics:
    """A logit is intercept + loadings . factors + e, and next month's e is drift + persistence * e + deviation * shock.

    Arrays are (firms, 2) for PD and POE, and `loadings` is (firms, factors, 2). `now` holds today's logits. `root` is
    the Cholesky factor of the shocks' correlations, in the order of the flattened arrays, at the level `threshold`.
    """

    factors: Factors
    now: Floats
    intercept: Floats
    loadings: Floats
    drift: Floats
    persistence: Floats
    deviation: Floats
    root: Floats
    threshold: float

    @property
    def residual(self) -> Floats:
        """Today's e."""
        return self.now - self.intercept - np.einsum("nfa,fa->na", self.loadings, self.factors.values[-1])

    @property
    def own_correlation(self) -> Floats:
        """Between each firm's two shocks."""
        return np.einsum("nk,nk->n", self.root[::2], self.root[1::2])


def fit_dynamics(factors: Factors, logits: Floats, economy: Ints, rng: np.random.Generator) -> Dynamics:
    """From the last 60 months of `logits` (months, firms, 2). `economy` is the factor of each firm's domicile."""
    series, values = logits[-WINDOW:], factors.values[-len(logits[-WINDOW:]) :]
    shared = [f for f, (kind, _) in enumerate(factors.names) if kind != "economy"]
    count = series.shape[1]
    intercept, loadings = np.zeros((count, 2)), np.zeros((count, len(factors.names), 2))

    def regress(firms: Ints) -> None:
        for firm, part in product(firms, range(2)):
            used, seen = [*shared, economy[firm]], ~np.isnan(series[:, firm, part])
            fitted, _ = adaptive_lasso(np.ascontiguousarray(values[seen][:, used, part]), series[seen, firm, part])
            intercept[firm, part], loadings[firm, used, part] = fitted[0], fitted[1:]

    in_threads(regress, count)
    residuals = series - intercept - np.einsum("nfa,tfa->tna", loadings, values)
    persistence, deviation, shocks = autoregressions(residuals.reshape(len(series), -1))
    processes = np.zeros((count, 2)), persistence.reshape(count, 2), deviation.reshape(count, 2)
    return Dynamics(factors, series[-1], intercept, loadings, *processes, *sparse_correlation(shocks, rng))
