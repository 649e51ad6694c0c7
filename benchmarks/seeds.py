"""How far results move by chance alone: python -m benchmarks.seeds RUN

RUN is the demo, whose North American model has structural breaks and so more than one mode.
CRI_DATA_DIR must hold the annual US accounts.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import cri_lib as cri
from cri_lib import steps
from cri_lib.cases import bankruptcies
from cri_lib.intensity.smc.modes import RIVAL_MODES

GROUP = "north_america"
ROUNDING = 2e-8


def group_by_seed(run: cri.Run, seeds: int = 10) -> None:
    """Refit one group, and compare the one-year PDs of the firms that its breaks affect."""
    firms = run.cleaned.firms.query("group == @GROUP")
    panel = run.table("calibration_panel")
    panel = panel[panel["firm_id"].isin(firms["firm_id"])]
    financial = panel[panel["firm_id"].isin(firms.query("sector == 'financial'")["firm_id"])]
    pds = {}
    for seed in range(seeds):
        settings = run.settings.model_copy(update={"seed": seed})
        models = steps.fit_models(panel, run.cleaned, settings)
        pds[seed] = cri.predict_pds(models, financial, settings)["pd_12m"]
        print(f"seed {seed}:", *(note for note in models[GROUP].notes if RIVAL_MODES in note))
    table = pd.DataFrame(pds)
    gaps = table.div(table.median(axis=1), axis=0).sub(1).abs().median()
    print(f"Median gap from the seeds' median PD, for the furthest seed: {gaps.max():.1%}\n")


def ranking_after_rounding(run: cri.Run) -> None:
    """Rank the institutions twice with one seed, the second time with slightly changed PDs."""
    settings = run.settings.model_copy(update={"crisifi_months": 1, "crisifi_seeds": 1})
    data, _ = steps.institutions(
        run.panels.panel,
        run.model_set,
        run.cleaned,
        run.optional_input("fx"),
        settings,
        settings.network_months,
    )
    noise = np.random.default_rng(0).normal(0, ROUNDING, data.logits.shape)
    ranks = []
    for inputs in (data, replace(data, logits=data.logits + noise)):
        found, _ = steps.rank_institutions(inputs, settings, seed=settings.seed)
        ranks.append(found.crisifi.set_index("firm_id")["crisifi"])
    moved = (ranks[0] - ranks[1]).abs()
    print(
        f"Noise of {ROUNDING} moves {(moved <= 1).mean():.0%} of {len(moved)} ranks by at most one"
        f" place, and one by {moved.max()}\n"
    )


def accuracy_by_seed(seeds: int = 3) -> None:
    """The one-year accuracy ratios of chapter 8a's two models."""
    accounts, _ = bankruptcies.load_accounts()
    panel, events = bankruptcies.annual_panel(accounts), bankruptcies.exits(accounts)
    names = steps.covariates_in(
        panel.drop(columns=["year", "market_value", "altman_z", "market_leverage"])
    )
    # In the chapter's order, so that the same seed gives the same fit.
    names.sort(key=[*bankruptcies.LABELS, *names].index)
    later = panel[panel["year"].between(*bankruptcies.HEADLINE_YEARS)]
    ratios = {}
    for kind, smooth in {"linear": [], "smooth": names}.items():
        for particles in (200, 1000):
            for seed in range(seeds):
                model = cri.calibrate(
                    panel,
                    events,
                    names,
                    smooth=smooth,
                    end=bankruptcies.FIT_END,
                    horizons=5,
                    periods_per_year=1,
                    nonpositive=[n for n in names if n.startswith(("liquidity", "profitab"))],
                    particles=particles,
                    seed=seed,
                )
                pds = later[["firm_id", "date"]].assign(pd_12m=model.predict(later, 1)[1])
                scores = cri.accuracy(pds, events, end=bankruptcies.TEST_END)
                ratios[kind, particles, seed] = scores["accuracy_ratio"].iloc[0]
    print(pd.Series(ratios).rename_axis(["model", "particles", "seed"]).unstack().round(4))


def main(folder: str) -> None:
    warnings.simplefilter("ignore", cri.CriWarning)
    run = cri.Run(folder)
    group_by_seed(run)
    ranking_after_rounding(run)
    accuracy_by_seed()


if __name__ == "__main__":
    main(*sys.argv[1:])
