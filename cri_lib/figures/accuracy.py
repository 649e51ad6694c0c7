"""How well PDs rank firms, and whether their level is right."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cri_lib._support.arrays import Flags, Floats
from cri_lib.covariates.names import label
from cri_lib.figures import page, plots
from cri_lib.figures.model import curves, group_name
from cri_lib.figures.results import horizon_name
from cri_lib.intensity.groups import with_economy_terms
from cri_lib.intensity.model import Model, design_of
from cri_lib.measures.accuracy import ALL, accuracy_ratio, cap_curve
from cri_lib.measures.grades import ALL_GRADES, rejected_grades
from cri_lib.measures.refits import BEST_COVARIATE, OTHER_FORM
from cri_lib.measures.scoring import HORIZONS
from cri_lib.measures.walk_forward import RUN
from cri_lib.reference import FINANCIAL


def standardised_curves(
    models: Mapping[str, Model], panel: pd.DataFrame, rules: pd.DataFrame, *, ax: plots.Where = None
) -> Figure:
    """Plot the six largest effects of one standard deviation of a covariate on default risk.

    Each default coefficient curve is multiplied by its covariate's standard deviation among the
    firms to which the covariate applies.
    """
    tables = {}
    for group, model in models.items():
        rows = with_economy_terms(panel[panel["group"] == group], rules, model.covariates)
        seen = pd.DataFrame(design_of(model, rows)[:, 1:], columns=list(model.covariates))
        varying = [name for name in model.covariates if name != FINANCIAL]
        tables[group_name(group)] = (
            model.coefficients()[varying] * seen[varying].replace(0, np.nan).std()
        )
    shared = pd.concat(tables).dropna(axis=1, thresh=1)
    shared = shared[shared.columns[shared.count() == shared.count().max()]]
    largest = shared.abs().mean().nlargest(6).index
    return curves(
        {name: table.reindex(columns=largest) for name, table in tables.items()},
        y="Effect of one std. dev. on the log intensity",
        ax=ax,
    )


def by_horizon(accuracy: pd.DataFrame, measure: str) -> None:
    """Tabulate the `accuracy_ratio` or the `auroc` by economy and horizon."""
    ratios = accuracy.pivot(index="economy", columns="horizon", values=measure).rename(
        columns=horizon_name
    )
    ratios.insert(0, "Defaults", accuracy.groupby("economy")["defaults"].max())
    economies = list(ratios.index.drop(ALL))
    ratios = ratios.loc[economies if len(economies) == 1 else [*economies, ALL]].dropna(
        axis=1, how="all"
    )
    page.table(
        ratios.rename(index={ALL: "All"}).rename_axis("Economy"),
        dict.fromkeys(ratios.columns.drop("Defaults"), ".2f"),
        {"accuracy_ratio": "Accuracy ratio", "auroc": "AUROC"}[measure],
    )


def intervals(accuracy: pd.DataFrame, *, ax: plots.Where = None) -> Figure | None:
    """Plot accuracy ratios by horizon with 95% intervals, for all firms and by economy.

    The five economies with the most defaults are shown.
    """
    rows = accuracy.dropna(subset="accuracy_ratio")
    shown = rows.groupby("economy")["defaults"].max().nlargest(6).index
    if rows.empty:
        return None
    shown = shown.drop(ALL) if len(shown) == 2 else shown
    titles = ["All" if name == ALL else name for name in shown]
    figure, axes = plots.titled(titles, 3, 2.0, "Horizon (months)", "Accuracy ratio", ax=ax)
    for panel, name in zip(axes, shown, strict=True):
        own = rows[rows["economy"] == name].set_index("horizon")
        plots.lines(panel, {"Accuracy ratio": own["accuracy_ratio"]}, marker=".")
        plots.band(panel, own["lower"], own["upper"], "95% interval")
        panel.set_ylim(min(0, rows["lower"].min()), 1)
    return plots.finish(figure, ax=ax)


def cap_curves(
    cases: Mapping[str, tuple[Floats, Flags]], unit: str, *, ax: plots.Where = None
) -> Figure:
    """Plot a cumulative accuracy profile for each named pair of scores and default flags."""
    figure, (axes,) = plots.canvas(height=3.8, ax=ax)
    for name, (scores, defaulted) in cases.items():
        curve = 100 * cap_curve(scores, defaulted)
        plots.lines(
            axes,
            {
                f"{name} (AR {accuracy_ratio(scores, defaulted):.2f})": curve.set_axis(
                    100 * curve.index
                )
            },
        )
    plots.lines(
        axes,
        {"Random ranking": pd.Series([0, 100], [0, 100])},
        f"{unit} flagged, riskiest first (%)",
        "Defaults caught (%)",
        color=plots.GREY,
        linestyle="--",
    )
    axes.legend(loc="lower right")
    return figure


def caps_by_horizon(rows: pd.DataFrame, *, ax: plots.Where = None) -> Figure:
    """Plot cumulative accuracy profiles at one month, one year and the longest horizon.

    `rows` has PDs with their outcomes, as `label_outcomes` gives them. The longest horizon is the
    longest that has a default.
    """
    longest = max((months for months in HORIZONS if rows[f"default_{months}m"].any()), default=12)
    judged = {
        months: rows[[f"pd_{months}m", f"default_{months}m"]].dropna()
        for months in (1, 12, longest)
    }
    cases = {
        horizon_name(m): (own[f"pd_{m}m"].to_numpy(), own[f"default_{m}m"].to_numpy() == 1)
        for m, own in judged.items()
        if len(own)
    }
    return cap_curves(cases, "Firm-months", ax=ax)


def default_counts(counts: pd.DataFrame, *, ax: plots.Where = None) -> Figure | None:
    """Plot predicted and realised defaults in the following year, for each calibration group."""
    if counts.empty:
        return None
    by_group = counts.groupby("group")
    figure, axes = plots.titled(
        [group_name(group) for group, _ in by_group],
        2,
        2.3,
        "",
        "Defaults in the next 12 months",
        ax=ax,
    )
    for panel, (_, rows) in zip(axes, by_group, strict=True):
        # The first months cover only a few firms.
        by_date = rows[(rows["firms"] >= rows["firms"].median() / 4).cummax()].set_index("date")
        plots.lines(
            panel,
            {"Predicted: the sum of PDs": by_date["predicted"], "Realised": by_date["realised"]},
        )
        panel.set_ylim(bottom=0)
    return plots.finish(figure, ax=ax)


def walk_forward(table: pd.DataFrame, notes: list[str]) -> None:
    """Tabulate the one-year accuracy and calibration of each fold of a walk-forward test."""
    page.notice("Notes on the walk-forward test", notes, "note")
    if not table["firm_months"].any():
        page.say(
            "This run has no walk-forward forecasts. They need a model, a long history and"
            " walk_forward_folds."
        )
        return
    interval = [
        f"{low:.2f}\xa0to\xa0{high:.2f}"
        for low, high in zip(table["lower"], table["upper"], strict=True)
    ]
    table = table.assign(interval=pd.Series(interval).where(table["lower"].notna()))
    shown = {
        "fitted_to": "Fitted to",
        "defaults": "Defaults",
        "accuracy_ratio": "AR",
        "interval": "95% interval",
        "ratio_of_run": "AR of the run's own PDs",
        "mean_pd": "Mean PD",
        "default_rate": "Default rate",
        "predicted_over_realised": "Predicted over realised",
        "brier": "Brier score",
    }
    forms = dict(
        zip(
            shown.values(), [None, ",", ".2f", None, ".2f", ".2%", ".2%", ".2f", ".4f"], strict=True
        )
    )
    page.table(
        table.assign(fitted_to=table["fitted_to"].str.replace("-", "\N{NON-BREAKING HYPHEN}"))[
            list(shown)
        ].rename(columns=shown),
        {k: v for k, v in forms.items() if v},
    )


def rivals(table: pd.DataFrame, smooth: bool) -> None:
    """Tabulate the run's model against two rivals out of time, and say which ranks better.

    `smooth` says whether the run's own model has smooth effects. One rival has the other form of
    effects, and one is the best single covariate.
    """
    if table.empty:
        page.say("There are too few defaults out of time to compare models.")
        return
    rows = table.set_index("score")
    forms = ["smooth effects", "linear effects"] if smooth else ["linear effects", "smooth effects"]
    single = " or ".join(map(label, rows["covariates"][BEST_COVARIATE].split(",")))
    names = pd.Series(
        {
            RUN: f"This run: {forms[0]}",
            OTHER_FORM: forms[1].capitalize(),
            BEST_COVARIATE: f"{single} alone",
        }
    )
    intervals = [
        f"{row.gain:+.3f} ({row.lower:+.3f}\xa0to\xa0{row.upper:+.3f})" for row in rows.itertuples()
    ]
    shown = {
        "Model": names,
        "AR": rows["accuracy_ratio"],
        "Against this run (95% interval)": pd.Series(intervals, rows.index).drop(RUN),
        "Predicted over realised": rows["predicted_over_realised"],
        "Grades rejected": rows["rejected_grades"].replace("", "none"),
    }
    page.table(
        pd.DataFrame(shown, rows.index).reset_index(drop=True),
        {"AR": ".3f", "Predicted over realised": ".2f"},
    )
    verdicts = []
    for name in (OTHER_FORM, BEST_COVARIATE):
        lower, upper = rows.loc[name, ["lower", "upper"]]
        unclear = "neither clearly better nor clearly worse than"
        verdict = "better than" if lower > 0 else "worse than" if upper < 0 else unclear
        verdicts.append(f"{names[name]} ranked the firms {verdict} this run's model.")
    page.say(" ".join(verdicts))


def grade_table(table: pd.DataFrame, caption: str) -> None:
    """Tabulate mean PDs against default rates by rating, and say where the PDs are too low."""
    shown = {
        "rating": ("Rating", ""),
        "forecasts": ("Firm-years", ","),
        "defaults": ("Defaults", ","),
        "mean_pd": ("Mean PD", ".3%"),
        "default_rate": ("Default rate", ".3%"),
        "jeffreys_p": ("Jeffreys p", ".3f"),
        "brier": ("Brier score", ".4f"),
    }
    if len(table):
        page.table(
            table[list(shown)].set_axis([name for name, _ in shown.values()], axis=1),
            dict(shown.values()),
            caption,
        )
        rejected = ", ".join(rejected_grades(table)) or "no grade"
        page.say(f"Allowing for the number of grades tested, the PDs are too low in {rejected}.")
        if not np.isnan(skill := table["brier_skill"].iloc[-1]):
            side = "below" if skill >= 0 else "above"
            page.say(
                f"The overall Brier score is {abs(skill):.1%} {side} that of a forecast that gives"
                " every firm the realised default rate."
            )


def grade_calibration(
    tables: Mapping[str, pd.DataFrame], *, ax: plots.Where = None
) -> Figure | None:
    """Plot each rating's realised default rate, with a 95% interval, against its mean PD."""
    tables = {
        name: table[table["rating"] != ALL_GRADES] for name, table in tables.items() if len(table)
    }
    if not tables:
        return None
    figure, axes = plots.titled(
        list(tables), 2, 3.2, "Mean one-year PD of the grade (bp)", "Default rate (bp)", ax=ax
    )
    for panel, rows in zip(axes, tables.values(), strict=True):
        x = 1e4 * rows["mean_pd"].clip(lower=1e-5)
        seen = rows["defaults"] > 0
        panel.vlines(
            x,
            1e4 * rows["lower"],
            1e4 * rows["upper"],
            color=plots.SKY,
            label="95% Jeffreys interval",
        )
        panel.plot(
            x[seen],
            1e4 * rows["default_rate"][seen],
            "o",
            markersize=4,
            label="Realised, if above zero",
        )
        panel.plot(
            [0.1, 1e4],
            [0.1, 1e4],
            color=plots.GREY,
            linestyle="--",
            linewidth=1,
            label="Perfect calibration",
        )
        panel.set(xscale="log", ylim=(0.1, 1e4))
        plots.log_scale(panel)
        panel.xaxis.set_major_formatter(panel.yaxis.get_major_formatter())
    return plots.finish(figure, ax=ax)


def kind_of_test(rows: pd.DataFrame, fit_end: pd.Timestamp | None, data_end: pd.Timestamp) -> None:
    """Say how many forecasts are tested, and whether the test is in sample or out of time."""
    if fit_end is None:
        kind = (
            "out of time only if their model had not seen these outcomes, which this run cannot"
            " know"
        )
    elif fit_end < data_end:
        kind = f"out of time: the model was fitted to data up to {fit_end:%Y-%m-%d}"
    else:
        kind = "in sample: the model was fitted to these same outcomes, which flatters it"
    page.say(
        f"This run has {len(rows):,} forecasts for {rows['firm_id'].nunique():,} firms. The test is"
        f" {kind}."
    )
