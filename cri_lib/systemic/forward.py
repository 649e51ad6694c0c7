"""One-year PDs as they may stand a month from now, and their correlations (report 7.1, step h).

Each scenario draws next month's factors and residuals. Its one-year PD is then a mean over further paths,
which all scenarios share. The logits are linear, so a path's odds are the scenario's times the path's own,
and no exponential is needed inside the double loop.
"""

import numpy as np
from numba import njit

from cri_lib.arrays import Floats, Ints
from cri_lib.systemic.dynamics import Dynamics
from cri_lib.systemic.factors import standardised
from cri_lib.systemic.recalibration import factor_paths, mirrored_noise
from cri_lib.threads import in_threads
from cri_lib.vector_math import FAST, THREADED, exp

MONTHS, PATHS = 12, 40
_SCENARIOS_AT_ONCE = 1000
_LARGEST_LOGIT = 20.0  # keeps products of odds within float32


@njit(**FAST)
def _odds(common: Floats, first: Floats, process: Floats, shocks: Floats) -> Floats:
    """Odds (months, paths) of `common` plus a residual from `first` with this drift, persistence and deviation."""
    odds, residual = np.empty(common.shape, np.float32), first.copy()
    for k in range(len(common)):
        for s in range(len(residual)):
            odds[k, s] = exp(min(max(common[k, s] + residual[s], -2 * _LARGEST_LOGIT), _LARGEST_LOGIT))
            residual[s] = process[0] + process[1] * residual[s] + process[2] * shocks[k, s]
    return odds


@njit(**FAST)
def _mean_pds(default: Floats, other: Floats, default_on_path: Floats, other_on_path: Floats, pds: Floats) -> None:
    one, alive = np.float32(1), np.empty(len(pds), np.float32)
    for path in range(default_on_path.shape[1]):
        alive[:] = one / default_on_path.shape[1]
        for k in range(len(default)):
            up, across, own, others = default_on_path[k, path], other_on_path[k, path], default[k], other[k]
            for s in range(len(pds)):
                chance = own[s] * up / (one + own[s] * up)
                pds[s] += alive[s] * chance
                alive[s] *= max(one / (one + others[s] * across) - chance, np.float32(1e-3))


@njit(**THREADED)
def _fill_pds(
    firms: Ints,
    factors: tuple[Floats, Floats],
    noise: Floats,
    given: tuple[Floats, Floats, Floats, Floats, Floats],
    pds: Floats,
) -> None:
    expected, surprises = factors
    loadings, intercept, process, correlation, first = given
    none, size = np.zeros(expected.shape[1:3]), expected.shape[3]
    for n in firms:
        shocks = noise[0], correlation[n] * noise[0] + np.sqrt(max(1 - correlation[n] ** 2, 0.0)) * noise[1]
        odds = []
        for part in range(2):
            common = (expected[part].reshape(-1, size) @ loadings[n, part]).reshape(none.shape) + intercept[n, part]
            odds.append(_odds(common, first[n, part], process[n, part], none))
            common = (surprises[part].reshape(-1, size) @ loadings[n, part]).reshape(noise.shape[1:])
            undrifted = process[n, part] * np.array([0.0, 1.0, 1.0])
            odds.append(_odds(common, np.zeros(noise.shape[2]), undrifted, shocks[part]))
        _mean_pds(odds[0], odds[2], odds[1], odds[3], pds[n])


def next_month_pds(dynamics: Dynamics, scenarios: int, rng: np.random.Generator) -> Floats:
    """One-year PDs (firms, scenarios), for firms that survive the coming month."""
    d, factors, parts = dynamics, dynamics.factors, []
    surprises = factor_paths(factors, np.zeros_like(factors.values[-1]), MONTHS, PATHS, rng)
    noise, root = mirrored_noise(MONTHS, PATHS, rng), d.root.astype(np.float32)
    loadings, process = (
        np.ascontiguousarray(d.loadings.transpose(0, 2, 1)),
        np.stack([d.drift, d.persistence, d.deviation], -1),
    )
    mean, correlation = d.drift + d.persistence * d.residual, d.own_correlation
    for count in map(len, np.array_split(np.arange(scenarios), -(-scenarios // _SCENARIOS_AT_ONCE))):
        states: list[Floats] = [factors.step(factors.values[-1]) + factors.draw_shocks((count,), rng)]
        for _ in range(MONTHS - 1):
            states.append(factors.step(states[-1]))
        shocks = (root @ rng.standard_normal((len(root), count), np.float32)).reshape(-1, 2, count)
        given = loadings, d.intercept, process, correlation, mean[..., None] + d.deviation[..., None] * shocks
        expected, pds = (
            np.ascontiguousarray(np.moveaxis(np.array(states), -1, 0)),
            np.zeros((len(mean), count), np.float32),
        )
        in_threads(_fill_pds, len(mean), (expected, surprises), noise, given, pds)
        parts.append(pds)
    return np.hstack(parts)


def forward_correlation(dynamics: Dynamics, scenarios: int, rng: np.random.Generator) -> Floats:
    """The correlation matrix of `next_month_pds`."""
    pds = next_month_pds(dynamics, scenarios, rng).T.astype(float)
    scores = standardised(pds / np.maximum(pds.mean(axis=0), 1e-300))
    correlation = scores.T @ scores / scenarios
    np.fill_diagonal(correlation, 1)
    return correlation
