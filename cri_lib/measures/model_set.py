"""Everything that a calibration leaves for scoring."""

from dataclasses import dataclass

import pandas as pd

from cri_lib.covariates.transforms import Transforms
from cri_lib.intensity.model import Model


@dataclass(frozen=True)
class ModelSet:
    """`models` by calibration group, with the fitted transforms and the monthly pooled deltas and medians."""

    models: dict[str, Model]
    transforms: Transforms
    pooled_deltas: pd.DataFrame
    economy_medians: pd.DataFrame
    sector_medians: pd.DataFrame
