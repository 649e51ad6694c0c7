"""Automatic selection on a run's panel, with pure noise among the candidates as a control."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cri_lib.intensity.groups import group_sample, labelled
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.intensity.selection import Selection, select
from cri_lib.treatment.cleaned import Cleaned

NOISE = [f"noise_{number}" for number in range(1, 6)]


@dataclass(frozen=True)
class SelectionPath:
    """The `path` of a `Selection`, wrapped so that `Run.save` stores it as `selection_path`."""

    selection_path: pd.DataFrame


def select_with_noise(
    panel: pd.DataFrame, cleaned: Cleaned, options: CalibrationOptions
) -> tuple[str, Selection]:
    """Run `select` on the largest calibration group, with five useless candidates added.

    The candidates `noise_1` to `noise_5` are standard normal draws, each constant over time for a
    firm. A sound selection should seldom choose one.

    Args:
        panel: A row per `firm_id` and month-end `date` with the covariates, such as
            `Run.panels.calibration_panel`.
        cleaned: The cleaned tables, which supply the firms and their events.
        options: The run's settings, which decide the candidate covariates, the last date used and
            the `seed` of the noise.

    Returns:
        The name of the group with the most rows in `panel`, and the result of `select` for it.

    Chapter 8b shows it in use.
    """
    panel = labelled(panel, cleaned)
    group = str(panel["group"].value_counts().idxmax())
    rows, events, end, offered = group_sample(group, panel, cleaned, options)
    firm, names = pd.factorize(rows["firm_id"])
    noise = np.random.default_rng(options.seed).standard_normal((len(NOISE), len(names)))
    rows = rows.assign(**{name: values[firm] for name, values in zip(NOISE, noise, strict=True)})
    return group, select(rows, events, [*offered.covariates, *NOISE], end)
