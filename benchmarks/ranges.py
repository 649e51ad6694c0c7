"""Count how often chapter 4c's range holds a year's defaults.

python -m benchmarks.ranges [WORLDS | RUN]

Each data set goes through the refits of chapter 4, so the PDs are estimated with no hindsight.
Given a finished RUN, it shows how that run's record depends on the prior for the common factor.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import cri_lib as cri
from benchmarks.chapters import defined_in
from benchmarks.coverage import Overlapping
from cri_lib import steps
from cri_lib.cases import bankruptcies
from cri_lib.measures.ready_made import ready_made
from cri_lib.workflow.settings import resolve

CHAPTER = defined_in("4c")
PRIORS = {"the book's": CHAPTER.log_prior(0.37), "flat": np.zeros(len(CHAPTER.SIGMAS))}
FIRMS, MONTHS = 600, 180


def counts_of(
    panel: pd.DataFrame, events: pd.DataFrame, end: pd.Timestamp, **changes: Any
) -> pd.DataFrame:
    """By date, the defaults that were `expected`, `realised` and `learnt_from`."""
    settings = resolve({"horizons": 12, **changes})
    cleaned, _ = ready_made(panel, events, end, settings)
    pds = panel[["firm_id", "date"]].assign(pd_12m=0.5)
    history = steps.walk_forward_test(pds, cleaned, None, cleaned.panels(), settings, folds=1)[
        0
    ].pd_history
    by_date = (
        cri.label_outcomes(history, events, end=end).dropna(subset="default_12m").groupby("date")
    )
    counts = by_date.agg(expected=("pd_12m", "sum"), realised=("default_12m", "sum"))
    defaults = events.loc[events["type"] == "default", "date"].sort_values()
    return counts.assign(learnt_from=defaults.searchsorted(by_date["fitted_to"].max(), "right"))


def records(counts: pd.DataFrame, priors: dict[str, np.ndarray] = PRIORS) -> pd.DataFrame:
    """The range's record under each prior, and with no factor."""
    tables = {name: CHAPTER.with_ranges(counts, prior) for name, prior in priors.items()}
    ends = {"lower": 0.025, "upper": 0.975}
    tables["no factor"] = counts.assign(
        **{
            name: [CHAPTER.quantile(level, mean, 0.0) for mean in counts["expected"]]
            for name, level in ends.items()
        }
    )
    return pd.DataFrame(map(CHAPTER.record, tables.values()), pd.Index(tables, name="prior"))


def simulated(factor: float, seed: int) -> pd.DataFrame:
    """The `records` of a world whose hidden factor has this deviation."""
    world = Overlapping(MONTHS, factor=factor).panel(FIRMS, seed)
    return records(counts_of(world.panel, world.events, world.end))


def annual_accounts(first_year: int = 1999, **changes: Any) -> pd.DataFrame:
    """The `counts_of` US listed firms, refitted at every year end."""
    accounts, _ = bankruptcies.load_accounts()
    accounts = accounts[accounts["year"] >= first_year]
    panel = bankruptcies.annual_panel(accounts)[["firm_id", "date", *bankruptcies.LABELS]].dropna()
    return counts_of(
        panel, bankruptcies.exits(accounts), bankruptcies.TEST_END, refit_months=12, **changes
    )


def main(worlds: int = 20) -> None:
    """Print the annual accounts' record, and then the simulated worlds'."""
    warnings.simplefilter("ignore", cri.CriWarning)
    for first_year in (1999, 2003):  # the years between record far too few bankruptcies
        counts = annual_accounts(first_year)
        table = CHAPTER.with_ranges(counts, PRIORS["flat"])[
            ["expected", "lower", "upper", "realised", "deviation"]
        ]
        print(
            f"Annual US accounts from {first_year}, flat"
            f" prior\n{table.round(2)}\n{records(counts).round(1)}\n"
        )
    for factor in (0.0, 0.5):
        found = pd.concat(simulated(factor, seed) for seed in range(worlds))
        by_prior = found.assign(share=found["held"] / found["dates"]).groupby("prior")
        summary = by_prior.agg(
            share=("share", "mean"), error=("share", "sem"), width=("width", "median")
        )
        print(f"{worlds} simulated worlds with a hidden factor of {factor}\n{summary.round(3)}\n")


def of_run(folder: str) -> None:
    """Print a run's record under the book's prior, a flat one, and a lower and a higher median."""
    forecasts = cri.Run(folder).table("default_forecasts").set_index("date")
    others = {f"median {median}": CHAPTER.log_prior(median) for median in (0.2, 0.6)}
    print(records(forecasts[["expected", "realised", "learnt_from"]], PRIORS | others).round(1))


if __name__ == "__main__":
    given = sys.argv[1] if len(sys.argv) > 1 else "20"
    if given.isdigit():
        main(int(given))
    else:
        of_run(given)
