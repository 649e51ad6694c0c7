"""The steps that are fitted to history: winsorisation bounds and the scale of interest rates (report 3.1, 3.3).

They use months up to the calibration's end, and are saved with the models so that scoring applies the same.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cri_lib.arrays import Flags
from cri_lib.covariates.names import LABELS

EUROZONE_ANCHOR = "DEU"


@dataclass(frozen=True)
class Transforms:
    """`bounds`: `economy`, `variable`, `lower`, `upper`. `rate_scales`: `economy`, `mean`, `deviation`.

    `unavailable` lists each `group` and `measure` for which the data had no value at all. `imputer` is the
    table of `fit_imputer`, if that is to fill blanks.
    """

    bounds: pd.DataFrame
    rate_scales: pd.DataFrame
    unavailable: pd.DataFrame
    imputer: pd.DataFrame | None = None

    def dropped(self) -> list[str]:
        """A sentence on each measure that a group goes without."""
        return [
            f"{group}: the data have no values for {LABELS[f'{measure}_level'].removesuffix(' level')}, so its level "
            "and trend are set to zero and the model drops them."
            for group, measure in self.unavailable.itertuples(index=False)
        ]


def fit_bounds(history: pd.DataFrame, tails: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    """Percentiles of the finite values, given for each economy the share to cut from each variable's tails."""
    rows = []
    for economy, months in history.groupby("economy"):
        for variable, tail in tails.get(str(economy), {}).items():
            values = months[variable].to_numpy()
            if len(values := values[np.isfinite(values)]):
                rows.append((economy, variable, *np.quantile(values, [tail, 1 - tail])))
    table = pd.DataFrame(rows, columns=["economy", "variable", "lower", "upper"])
    return table.astype({"economy": "str", "variable": "str", "lower": float, "upper": float})


def clipped(months: pd.DataFrame, variable: str, bounds: pd.DataFrame) -> pd.Series:
    """A variable within its economy's bounds; unchanged where there are none."""
    own = bounds[bounds["variable"] == variable].set_index("economy").reindex(months["economy"])
    lower, upper = own["lower"].fillna(-np.inf).to_numpy(), own["upper"].fillna(np.inf).to_numpy()
    return months[variable].clip(lower, upper)


def fit_rate_scales(history: pd.DataFrame) -> pd.DataFrame:
    """The mean and deviation of each economy's month-end rates."""
    scales = history.groupby("economy")["rate"].agg(mean="mean", deviation="std").reset_index()
    return scales.assign(deviation=scales["deviation"].where(scales["deviation"] > 1e-12, 1.0))


def model_rates(macro: pd.DataFrame, scales: pd.DataFrame, rules: pd.DataFrame) -> pd.Series:
    """Rates as the model sees them: standardised unless the group says not, Germany's in the Eurozone, or zero."""
    scale, rule = (
        table.reindex(macro["economy"]).set_index(macro.index) for table in (scales.set_index("economy"), rules)
    )
    rates = macro["rate"].mask(rule["standardise_rate"], (macro["rate"] - scale["mean"]) / scale["deviation"])
    anchor = macro["economy"] == EUROZONE_ANCHOR
    german = macro["date"].map(pd.Series(rates[anchor].to_numpy(), macro.loc[anchor, "date"])).astype(float)
    rates = rates.mask((macro["date"] >= rule["euro_from"]) & german.notna(), german)
    return rates.mask(rule["rate_class"] == "none", 0.0)


def find_unavailable(months: pd.DataFrame, known: Flags) -> pd.DataFrame:
    """The optional measures that a calibration group lacks in all the `known` rows."""
    optional = ["cash", "current_ratio", "net_income"]
    history = months.loc[known, ["group", *optional]]
    counts = np.isfinite(history[optional]).groupby(history["group"]).sum().rename_axis(columns="measure").stack()
    return counts[counts == 0].index.to_frame(index=False).astype("str")
