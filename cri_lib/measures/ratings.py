"""Map one-year PDs to letter ratings, following CRI's addendum of December 2017."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from cri_lib._support.arrays import Floats
from cri_lib._support.checks import numbers_within
from cri_lib.reference import rating_scale

BASIS_POINTS = 10_000


def letters(pds: Floats, bounds: Floats | None = None) -> np.ndarray:
    """Return the rating of each PD, or None for NaN.

    `bounds` are the 20 upper PD bounds of the grades, by default the published ones. A PD that
    equals a bound gets the better rating.
    """
    scale = rating_scale()
    bounds = scale["upper_bp"].to_numpy()[:-1] / BASIS_POINTS if bounds is None else bounds
    # A bound such as 0.74 bp has no exact binary form, so allow for its rounding error.
    grade = np.where(np.isnan(pds), len(scale), np.searchsorted(bounds * (1 + 1e-12), pds))
    return np.array([*scale.index, None], dtype=object)[grade]


def implied_rating(pds: Any) -> Any:
    """Convert one-year PDs to letter ratings from AAA to C, on CRI's published scale.

    `rating_scale` gives the boundaries. CRI rates a firm by its mean PD over the last ten trading
    days, so average the PDs first if you want to do the same.

    Args:
        pds: One-year PDs as probabilities from 0 to 1. Give a number, a list, an array or a Series.
            Missing values are allowed.

    Returns:
        A string for a number, a Series with the same index for a Series, and otherwise an array of
        strings. The rating is missing wherever the PD is.

    Example:
        >>> list(implied_rating([0.000001, 1.0]))
        ['AAA', 'C']
    """
    found = letters(numbers_within(pds, "pds", 0, 1, "a probability from 0 to 1", blanks=True))
    return pd.Series(found, pds.index, "str", "rating") if isinstance(pds, pd.Series) else found


def smoothed_rates() -> pd.Series:
    """Compute each rating's smoothed default rate.

    A straight line is fitted to the logits of the observed default rates that are not zero, against
    the rating's position on the scale.
    """
    scale = rating_scale()
    seen = scale[scale["observed_bp"] > 0]
    line = np.polyfit(seen["position"], scipy.special.logit(seen["observed_bp"] / BASIS_POINTS), 1)
    return pd.Series(scipy.special.expit(np.polyval(line, scale["position"])), scale.index)


def broad(ratings: pd.Series) -> pd.Series:
    """Merge ratings into broad classes, by dropping the signs and pooling CCC, CC and C."""
    return ratings.str.rstrip("+-").replace(dict.fromkeys(["CCC", "CC", "C"], "CCC-C"))
