"""How often the self-normalised intervals hold the truth, on simulated panels of four kinds.

Where rows overlap the true curves are unknown, and a fit to a panel thirty times as wide stands in for them.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numba
import numpy as np
import pandas as pd
from scipy.stats import norm

from cri_lib import Break, FitWarning, Model, calibrate
from cri_lib.intensity.model import cloud_deviations
from cri_lib.intensity.nelson_siegel import REPORT_NAMES
from cri_lib.simulation.known_answer import DEFAULT_RHOS, known_answer_panel
from cri_lib.simulation.moving_panel import moving_panel

FIRMS, PARTICLES, LEVELS = 200, 100, (0.9, 0.95)
STEP = Break(covariate="dtd", date="2004-12-31")


def overlapping(months: int, firms: int, seed: int) -> Model:
    data = moving_panel(firms, months, 3, seed=seed, default_rate=0.08, exit_rate=0)
    return calibrate(data.panel, data.events, data.covariates, end=data.end, particles=PARTICLES, seed=seed)


def scores(model: Model, curves: pd.DataFrame, parameters: pd.Series | None) -> dict[str, float]:
    shares, error = {}, (model.coefficients() - curves).abs()
    for level in LEVELS:
        bands = model.bands(level=level)
        shares[f"curves {level:.0%}"] = (
            curves.melt()["value"].between(bands["lower"].values, bands["upper"].values).mean()
        )
        if parameters is not None:
            table = model.intervals(level=level).join(parameters.rename("truth"), how="inner")
            shares[f"parameters {level:.0%}"] = table["truth"].between(table["lower"], table["upper"]).mean()
    return {**shares, "cloud 95%": (error < norm.ppf(0.975) * cloud_deviations(model)).to_numpy().mean()}


def one_row_each(breaks: list[Break], seed: int) -> dict[str, float]:
    known = known_answer_panel(10000, seed=seed, horizons=24, cohorts=120, breaks=breaks)
    rhos = pd.DataFrame(DEFAULT_RHOS, REPORT_NAMES).T.stack().rename_axis(["curve", "parameter"])
    return scores(known.fit(particles=PARTICLES, seed=seed), known.truth_on(known.end), rhos)


def many_rows_each(months: int, truth: pd.DataFrame, seed: int) -> dict[str, float]:
    return scores(overlapping(months, FIRMS, seed), truth, None)


def prepare(threads: int = 1) -> None:
    warnings.simplefilter("ignore", FitWarning)
    numba.set_num_threads(threads)


def main() -> None:
    panels, workers = int(sys.argv[1]) if len(sys.argv) > 1 else 100, numba.get_num_threads()
    prepare(workers)
    designs = {
        "one row a firm, 120 months": partial(one_row_each, []),
        "the same with a step half way": partial(one_row_each, [STEP]),
    }
    for months in (340, 120):
        truth = overlapping(months, 30 * FIRMS, 10**6).coefficients()
        designs[f"overlapping rows, {months} months"] = partial(many_rows_each, months, truth)
    print(f"Coverage in {panels} simulated panels each, with standard errors")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=prepare) as pool:
        for name, design in designs.items():
            found = pd.DataFrame(pool.map(design, range(panels)))
            cells = (f"{key} {one.mean():.1%} ({one.std() / np.sqrt(panels):.1%})" for key, one in found.items())
            print(f"  {name}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
