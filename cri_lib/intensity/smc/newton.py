"""Newton's method for the posterior mode, with the decay times and rates of transition held fixed.

The problem is then concave with simple bounds, so Newton steps with halving always solve it. The
samplers use the mode as the first centre of their quadratic approximation.
"""

import numpy as np
import scipy
from scipy.linalg import cholesky, solve_triangular

from cri_lib._support.arrays import Floats
from cri_lib.intensity.curves import LEVEL, LOG_DECAY, START, TAIL, curves
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.smc.quadratic import (
    Calendar,
    Expansion,
    Quadratic,
    expand,
    new_given_rates,
    set_all_rates,
)

_FIRST_DECAY = 1.5  # years
_AMPLE_EVENT_ROWS, _ROW_STRIDE = 2000, 7


def plain_particle(risk: RiskSets, prior: Prior) -> Floats:
    """Make a starting particle with the average event rate, no effects, and gradual breaks."""
    particle = np.zeros(prior.shift.shape)
    particle[:, LOG_DECAY] = np.log(_FIRST_DECAY)
    particle[prior.form.sign > 0, START] = particle[prior.form.sign > 0, TAIL] = 1
    exposure = (risk.survived.sum() + risk.event.sum()) * risk.period_length
    particle[0, LEVEL] = np.log(max(risk.event.sum(), 0.5) / exposure)
    return particle


def peak_of(quadratic: Quadratic, prior: Prior, start: Floats) -> tuple[Floats, float]:
    """Maximise the prior times an approximate likelihood, over the weights of the particle `start`.

    Returns the best particle, and its approximate log likelihood.
    """
    form = prior.form
    curve, slot = np.nonzero(form.free[:, :LOG_DECAY] & (form.sign <= 0)[:, None])
    units = np.zeros((len(curve), 1, 4))
    units[:, 0, LOG_DECAY] = start[curve, LOG_DECAY]
    units[np.arange(len(curve)), 0, slot] = 1
    basis = curves(units, form.times)[..., 0]
    given = new_given_rates(quadratic)
    set_all_rates(given, quadratic, np.ascontiguousarray(curves(start[None], form.times)[0].T))
    hessian = np.einsum("ah,abh,bh->ab", basis, given.curvature[np.ix_(curve, curve)], basis)
    # A small ridge lets the factorisation succeed if a bad start made the Hessian enormous.
    ridge = 1e-10 * np.diag(hessian)
    root = cholesky(hessian + np.diag(prior.precision[curve, slot, slot] + ridge))
    target = solve_triangular(root, np.einsum("ah,ah->a", basis, given.linear[curve]), trans="T")
    bounds = -np.inf, np.where(form.sign[curve] < 0, 0, np.inf)
    best = start.copy()
    best[curve, slot] = scipy.optimize.lsq_linear(root, target, bounds, method="bvls").x
    return best, float(quadratic(curves(best[None], form.times))[0])


def expand_at_mode(
    risk: RiskSets, prior: Prior, calendar: Calendar, start: Floats, tolerance: float
) -> Expansion:
    """Find the posterior mode from the particle `start`, and return the expansion about it.

    The steps stop when the next one promises less than `tolerance` log points.
    """
    if risk.event.sum() > _AMPLE_EVENT_ROWS:
        # An event appears in many rows, so a fraction of the rows has nearly the same mode.
        some = risk.take(np.arange(0, len(risk.month), _ROW_STRIDE))
        start, _ = _newton(some, prior, calendar, start, tolerance / _ROW_STRIDE)
    return _newton(risk, prior, calendar, start, tolerance)[1]


def _newton(
    risk: RiskSets, prior: Prior, calendar: Calendar, at: Floats, tolerance: float
) -> tuple[Floats, Expansion]:
    def penalty(particle: Floats) -> float:
        return float(np.einsum("ja,jab,jb", particle, prior.precision, particle)) / 2

    local = expand(risk, curves(at[None], prior.form.times), calendar)
    for _ in range(50):
        height = local.value - penalty(at)
        target, promised = peak_of(local.total(), prior, at)
        if promised - penalty(target) - height < tolerance:
            break
        for halvings in range(30):
            tried = at + (target - at) / 2**halvings
            reached = expand(risk, curves(tried[None], prior.form.times), calendar)
            if reached.value - penalty(tried) >= height:
                break
        else:
            break
        at = tried
        local = reached
    return at, local
