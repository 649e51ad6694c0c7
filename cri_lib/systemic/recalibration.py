"""Making the factor model agree with each institution's own five-year PD curve (report 7.1, step g).

Four numbers of a firm's PD process are free: a factor on its loadings, and its residual's drift, persistence
and deviation. They minimise the squared error of the log cumulative PD over 60 months, on fixed random paths.
One curve can be matched in many ways, so a light penalty keeps the way nearest to the estimates.
"""

from dataclasses import replace

import numpy as np
from numba import njit

from cri_lib.arrays import Floats, Ints
from cri_lib.systemic.dynamics import Dynamics
from cri_lib.systemic.factors import Factors
from cri_lib.systemic.residuals import MOST_PERSISTENT
from cri_lib.threads import in_threads
from cri_lib.vector_math import FAST, THREADED, exp

MONTHS, PATHS = 60, 600
# Changing a deviation or the loadings by a factor of e costs as much as a 2% error at every horizon.
_PENALTY = 0.02 * np.sqrt(MONTHS) * np.array([1.0, 0.01, 0.3, 1.0])
_STEPS = 25


def factor_paths(factors: Factors, start: Floats, months: int, paths: int, rng: np.random.Generator) -> Floats:
    """(2, months, paths, factors), from `start` in the first month. Half of the paths mirror the others."""
    shocks = factors.draw_shocks((months - 1, paths // 2), rng)
    states = [np.broadcast_to(start, (paths, *start.shape))]
    for shock in np.concatenate([shocks, -shocks], axis=1):
        states.append(factors.step(states[-1]) + shock)
    return np.ascontiguousarray(np.moveaxis(np.array(states), -1, 0))


def mirrored_noise(months: int, paths: int, rng: np.random.Generator) -> Floats:
    """Standard normal (2, months, paths), half of the paths mirroring the others."""
    noise = rng.standard_normal((2, months, paths // 2))
    return np.concatenate([noise, -noise], axis=2)


@njit(**FAST)
def _exit_odds(common: Floats, noise: Floats, own: Floats, correlation: float) -> Floats:
    """Odds of another exit (months, paths). `own` has intercept, today's logit, persistence and deviation."""
    odds, residual = np.empty_like(common), np.full(common.shape[1], own[1] - own[0] - common[0, 0])
    apart = np.sqrt(max(1 - correlation**2, 0.0))
    for k in range(len(common)):
        for s in range(len(residual)):
            odds[k, s] = exp(own[0] + common[k, s] + residual[s])
            residual[s] = own[2] * residual[s] + own[3] * (correlation * noise[0, k, s] + apart * noise[1, k, s])
    return odds


@njit(**FAST)
def _process(free: Floats, own: Floats, common_now: float) -> tuple[float, float, float, float]:
    """The factor on the loadings, and the residual's drift, persistence and deviation.

    `free` is zero at the estimates. It has the log of that factor, and the changes in the residual's first
    expected step, in the inverse tanh of its persistence and in its log deviation.
    """
    scale, estimated = np.exp(free[0]), own[1] - own[0] - common_now
    persistence = MOST_PERSISTENT * np.tanh(np.arctanh(0.9999 * own[2] / MOST_PERSISTENT) + free[2])
    drift = free[1] + (own[2] - 1) * estimated + (1 - persistence) * (own[1] - own[0] - scale * common_now)
    return scale, drift, persistence, own[3] * np.exp(free[3])


@njit(**FAST)
def _curve(free: Floats, common: Floats, noise: Floats, own: Floats, exit_odds: Floats) -> Floats:
    """Log cumulative PDs."""
    scale, drift, persistence, deviation = _process(free, own, common[0, 0])
    paths = common.shape[1]
    residual, alive = np.full(paths, own[1] - own[0] - scale * common[0, 0]), np.ones(paths)
    curve, total = np.empty(len(common)), 0.0
    for k in range(len(common)):
        for s in range(paths):
            odds = exp(own[0] + scale * common[k, s] + residual[s])
            chance = odds / (1 + odds)
            total += alive[s] * chance
            alive[s] *= max(1 / (1 + exit_odds[k, s]) - chance, 0.0)
            residual[s] = drift + persistence * residual[s] + deviation * noise[k, s]
        curve[k] = np.log(total / paths + 1e-300)
    return curve


@njit(**FAST)
def _descend(
    free: Floats, target: Floats, common: Floats, noise: Floats, own: Floats, exit_odds: Floats
) -> tuple[Floats, Floats, float]:
    """Levenberg-Marquardt steps from `free`: where they end, and the log curve and the cost there."""
    curve, damping = _curve(free, common, noise, own, exit_odds), 1e-3
    cost = np.sum((curve - target) ** 2) + np.sum((_PENALTY * free) ** 2)
    for _ in range(_STEPS):
        slopes = np.empty((4, len(target)))
        for j in range(4):
            slopes[j] = (_curve(free + 1e-5 * np.eye(4)[j], common, noise, own, exit_odds) - curve) / 1e-5
        normal, pull = slopes @ slopes.T + np.diag(_PENALTY**2), slopes @ (target - curve) - _PENALTY**2 * free
        gain = 0.0
        while gain <= 0 and damping < 1e6:
            step = np.linalg.solve(normal + damping * np.diag(np.diag(normal)), pull)
            tried = free + step / max(1.0, np.abs(step).max())
            reached = _curve(tried, common, noise, own, exit_odds)
            gain = cost - np.sum((reached - target) ** 2) - np.sum((_PENALTY * tried) ** 2)
            if gain > 0:
                free, curve, cost, damping = tried, reached, cost - gain, damping / 10
            else:
                gain, damping = 0.0, damping * 10
        if gain < 2e-3 * cost:
            break
    return free, curve, cost


@njit(**FAST)
def _fit_firm(target: Floats, common: Floats, noise: Floats, own: Floats, exit_odds: Floats, curves: Floats) -> Floats:
    """Gives `_process`, and writes the log curve before and after in `curves`."""
    curves[0] = _curve(np.zeros(4), common, noise, own, exit_odds)
    # Estimated residuals die out within months, and from there the search cannot find a curve that keeps rising.
    # So the estimates are only the second start, for when the first ends worse than they are.
    starts = np.zeros((2, 4))
    starts[0, 1] = (1 - own[2]) * (own[1] - own[0] - common[0, 0])
    starts[0, 2], starts[0, 3] = 1.8 - np.arctanh(own[2]), -0.7
    for start in starts:
        free, curve, cost = _descend(start, target, common, noise, own, exit_odds)
        if cost <= np.sum((curves[0] - target) ** 2):
            break
    curves[1] = curve
    return np.array(_process(free, own, common[0, 0]))


@njit(**THREADED)
def _fit_firms(
    firms: Ints,
    paths: Floats,
    noise: Floats,
    given: tuple[Floats, Floats, Floats, Floats],
    fitted: Floats,
    curves: Floats,
) -> None:
    loadings, own, correlation, targets = given
    flat, shape = paths.reshape(2, -1, paths.shape[3]), paths.shape[1:3]
    for n in firms:
        exit_odds = _exit_odds((flat[1] @ loadings[n, 1]).reshape(shape), noise, own[n, 1], correlation[n])
        fitted[n] = _fit_firm(
            targets[n], (flat[0] @ loadings[n, 0]).reshape(shape), noise[0], own[n, 0], exit_odds, curves[n]
        )


def recalibrate(dynamics: Dynamics, targets: Floats, rng: np.random.Generator) -> tuple[Dynamics, Floats]:
    """The model fitted to cumulative PDs (firms, 60), and its own curves (firms, 2, 60) before and after."""
    d, count = dynamics, len(targets)
    paths, noise = factor_paths(d.factors, d.factors.values[-1], MONTHS, PATHS, rng), mirrored_noise(MONTHS, PATHS, rng)
    own = np.stack([d.intercept, d.now, d.persistence, d.deviation], axis=-1)
    log_targets = np.ascontiguousarray(np.log(np.maximum(targets, 1e-12)))
    given = np.ascontiguousarray(d.loadings.transpose(0, 2, 1)), own, d.own_correlation, log_targets
    fitted, curves = np.zeros((count, 4)), np.zeros((count, 2, MONTHS))
    in_threads(_fit_firms, count, paths, noise, given, fitted, curves)
    loadings, drift, persistence, deviation = (
        part.copy() for part in (d.loadings, d.drift, d.persistence, d.deviation)
    )
    loadings[..., 0] *= fitted[:, :1]
    drift[:, 0], persistence[:, 0], deviation[:, 0] = fitted[:, 1:].T
    return replace(d, loadings=loadings, drift=drift, persistence=persistence, deviation=deviation), np.exp(curves)
