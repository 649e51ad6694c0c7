"""Corporate default prediction by forward intensities, after the NUS-RMI CRI Technical Report.

The names here are the public API and stay compatible between releases. Submodules serve the book's
notebooks and may change with them.
"""

from cri_lib.errors import CriWarning, DataWarning, FitWarning, InputError
from cri_lib.inputs.tables import read_table
from cri_lib.intensity.breaks import Break
from cri_lib.intensity.calibration import calibrate, update_model
from cri_lib.intensity.model import Model, load_model
from cri_lib.measures.distributions import default_count_distribution, loss_distribution
from cri_lib.measures.ratings import implied_rating
from cri_lib.measures.spreads import actuarial_spread
from cri_lib.merton.estimation import estimate_dtd
from cri_lib.systemic.concord import concord

__all__ = [
    "Break",
    "CriWarning",
    "DataWarning",
    "FitWarning",
    "InputError",
    "Model",
    "actuarial_spread",
    "calibrate",
    "concord",
    "default_count_distribution",
    "estimate_dtd",
    "implied_rating",
    "load_model",
    "loss_distribution",
    "read_table",
    "update_model",
]
