"""A Metropolis-Hastings proposal for the exact likelihood, guided by its expansion about the current cloud."""

from dataclasses import dataclass

import numpy as np

from cri_lib.arrays import Floats
from cri_lib.intensity.gaussian_moves import gaussian_move
from cri_lib.intensity.nelson_siegel import curves
from cri_lib.intensity.prior import Prior
from cri_lib.intensity.stand_in import Quadratic

_WANTED_ACCEPTANCE = 0.4


def spread_of(parameters: Floats, prior: Prior, points: int, rng: np.random.Generator) -> Floats:
    """The curves of a few particles, to expand about."""
    return curves(rng.choice(parameters, points, replace=False), prior.form.times)


@dataclass
class Guide:
    """`reach` shortens the steps while the expansion is too poor for long ones to be accepted."""

    reach: float = 1.0

    def propose(
        self, parameters: Floats, local: Quadratic, prior: Prior, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """New particles, and the log ratio of the backward to the forward density (Eq. 25).

        The moves are reversible for `local` times the prior, so that ratio is the ratio of this density.
        """
        moved, _ = gaussian_move(parameters, local, prior, rng, updates=2 * parameters.shape[1], reach=self.reach)
        old, new = (prior.log_density(one) + local(curves(one, prior.form.times)) for one in (parameters, moved))
        return moved, old - new

    def adapt(self, acceptance: float) -> None:
        """Set the reach of the next proposal."""
        self.reach = float(np.clip(self.reach * np.exp(4 * (acceptance - _WANTED_ACCEPTANCE)), 1e-4, 1))
