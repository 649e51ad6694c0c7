"""Why rating grades are rejected on a simulated world, although its true intensities are known.

python -m benchmarks.grades RUN

RUN is a run on a simulated world, through chapter 4. Each row of the result removes one more
possible cause. It gives realised over predicted defaults by band of grades, on the forecasts of one
month a year, and the grades that chapter 4's test rejects.

A second table puts in place of the realised defaults the number that the simulator's intensities
implied, along the paths that the firms then took. That removes the chance of the defaults
themselves, which is large in the safest grades.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import cri_lib as cri
from cri_lib.measures.grades import rejected_grades, yearly, yearly_grades
from cri_lib.simulation.history import DEFAULT_INTENSITY
from cri_lib.simulation.world import simulate_world

KEYS = ["firm_id", "date"]


def judged(rows: pd.DataFrame, outcome: str) -> dict[str, object]:
    apart = yearly(rows.dropna(subset=["pd_12m", "default_12m"]))
    letters = cri.implied_rating(apart["pd_12m"]).astype(str).str.rstrip("+-")
    band = letters.map(
        lambda name: "A to AAA" if "A" in name else "C to CCC" if "C" in name else name
    )
    sums = apart.groupby(band)[[outcome, "pd_12m"]].sum()
    sums.loc["all"] = sums.sum()
    ratios = (sums[outcome] / sums["pd_12m"]).round(2)
    found = {**ratios, "in A to AAA": sums[outcome].get("A to AAA", 0.0)}
    if outcome == "default_12m":
        found["rejected"] = " ".join(rejected_grades(yearly_grades(rows)))
    return found


def main() -> None:
    warnings.simplefilter("ignore", cri.CriWarning)
    run = cri.Run(sys.argv[1])
    forecasts = run.table("walk_forward_pd")
    outcomes = forecasts[[*KEYS, "default_12m"]]
    events = run.table("clean_events")
    end = run.cleaned.end

    truth = simulate_world(run.settings.blueprint(), run.settings.seed).truth
    truth = truth.astype({"firm_id": "str"})
    true_covariates = [name for name in DEFAULT_INTENSITY if name in truth]
    truth["log_intensity"] = np.log(truth["default_intensity"])

    def fitted_to_truth(covariates: list[str]) -> pd.DataFrame:
        model = cri.calibrate(truth, events, covariates, end=end, particles=100)
        return outcomes.merge(truth[KEYS].assign(pd_12m=model.predict(truth, 12)[12]))

    year = forecasts.groupby("date")[["default_12m", "pd_12m"]].transform("sum")
    at_true_level = forecasts["pd_12m"] * year["default_12m"] / year["pd_12m"]
    ways = {
        "walk-forward PDs": forecasts,
        "scaled to each date's realised rate": forecasts.assign(pd_12m=at_true_level.clip(upper=1)),
        "in sample": outcomes.merge(run.cleaned.by_life(run.table("pd"), "pd")[[*KEYS, "pd_12m"]]),
        "in sample, on the true covariates": fitted_to_truth(true_covariates),
        "in sample, on the true intensity": fitted_to_truth(["log_intensity"]),
    }
    monthly = -np.expm1(-truth["default_intensity"] / 12)
    by_firm = monthly.groupby(truth["firm_id"])
    implied = truth[KEYS].assign(implied=sum(by_firm.shift(-n).fillna(0) for n in range(12)))
    for title, outcome in (("Realised", "default_12m"), ("Implied", "implied")):
        table = {name: judged(rows.merge(implied, "left"), outcome) for name, rows in ways.items()}
        print(f"{title} over predicted defaults, on simulated data")
        print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
