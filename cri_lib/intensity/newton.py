"""The posterior mode of the weights, with decay times and rates of transition held fixed.

That problem is concave with simple bounds, so Newton steps with halving always solve it.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from cri_lib.arrays import Floats
from cri_lib.intensity.expansion import Expansion, expand
from cri_lib.intensity.nelson_siegel import LEVEL, LOG_DECAY, START, TAIL, curves
from cri_lib.intensity.outcomes import RiskSets
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.stand_in import Calendar, new_given_rates, set_all_rates

_FIRST_DECAY = 1.5  # years


def plain_particle(risk: RiskSets, prior: Prior) -> Floats:
    """A start that knows only the average rate of events, with breaks that take a few years."""
    particle = np.zeros(prior.shift.shape)
    particle[:, LOG_DECAY] = np.log(_FIRST_DECAY)
    particle[prior.form.sign > 0, START] = particle[prior.form.sign > 0, TAIL] = 1
    exposure = (risk.survived.sum() + risk.event.sum()) * risk.period_length
    particle[0, LEVEL] = np.log(max(risk.event.sum(), 0.5) / exposure)
    return particle


def expand_at_mode(risk: RiskSets, prior: Prior, calendar: Calendar, start: Floats, tolerance: float) -> Expansion:
    """The expansion at a particle that improves on `start` until a step promises under `tolerance` log points."""
    form = prior.form
    curve, slot = np.nonzero(form.free[:, :LOG_DECAY] & (form.sign <= 0)[:, None])
    units = np.zeros((len(curve), 1, 4))
    units[:, 0, LOG_DECAY], units[np.arange(len(curve)), 0, slot] = start[curve, LOG_DECAY], 1
    basis = curves(units, form.times)[..., 0]
    precision, upper = prior.precision[curve, slot, slot], np.where(form.sign[curve] < 0, 0, np.inf)

    def visit(weights: Floats) -> tuple[Expansion, float]:
        particle = start.copy()
        particle[curve, slot] = weights
        local = expand(risk, curves(particle[None], form.times), calendar)
        return local, local.value - 0.5 * float(precision @ weights**2)

    weights, rates = start[curve, slot], np.ascontiguousarray(curves(start[None], form.times)[0].T)
    local, best = visit(weights)
    for _ in range(50):
        given = new_given_rates(stand_in := local.total())
        set_all_rates(given, stand_in, rates)
        hessian = np.einsum("ah,abh,bh->ab", basis, given.curvature[np.ix_(curve, curve)], basis)
        # The ridge keeps the factorisation alive where a wild start has made the Hessian enormous.
        root = cholesky(hessian + np.diag(precision + 1e-10 * np.diag(hessian)))
        target = solve_triangular(root, np.einsum("ah,ah->a", basis, given.linear[curve]), trans="T")
        solution = lsq_linear(root, target, bounds=(-np.inf, upper), method="bvls")
        if 0.5 * np.sum((root @ weights - target) ** 2) - solution.cost < tolerance:
            break
        for halvings in range(30):
            tried = weights + (solution.x - weights) / 2**halvings
            reached, objective = visit(tried)
            if objective >= best:
                break
        else:
            break
        weights, local, best = tried, reached, objective
    return local
