"""Distance to default: the idea, the estimates, and the pooled deltas."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cri_lib.figures import page, plots
from cri_lib.figures.model import group_name
from cri_lib.figures.results import names
from cri_lib.merton.definition import NAIVE, OWN_FORMULA, REPORT, Definition
from cri_lib.merton.estimation import STATUS_MEANINGS
from cri_lib.merton.options import LONG_TERM_SHARE
from cri_lib.merton.pricing import equity_value
from cri_lib.reference import FINANCIAL
from cri_lib.treatment.cleaned import Cleaned


def equity_as_call(*, ax: plots.Where = None) -> Figure:
    """Plot the value of equity against that of assets in the Merton model, at two volatilities."""
    assets = np.linspace(40, 170, 200)
    figure, (axes,) = plots.canvas(height=2.9, ax=ax)
    values = {
        f"Asset volatility {sigma:.0%}": pd.Series(
            equity_value(assets, np.array(100.0), 0.03, sigma), assets
        )
        for sigma in (0.1, 0.4)
    }
    plots.lines(axes, values)
    payoff = pd.Series(np.maximum(assets - 100, 0), assets)
    plots.lines(
        axes,
        {"Value at maturity": payoff},
        "Market value of assets (default point = 100)",
        "Market value of equity",
        color=plots.GREY,
        linestyle="--",
    )
    return plots.finish(figure, ax=ax)


def statuses(dtd: pd.DataFrame, cleaned: Cleaned | None = None) -> None:
    """Tabulate how many firm-months got each DTD status.

    With `cleaned`, only the firms that have statements are counted.
    """
    if cleaned and len(
        lacking := cleaned.firms["firm_id"].drop(cleaned.statements["firm"].unique())
    ):
        dtd = dtd[~dtd["firm_id"].isin(lacking)]
        page.say(
            f"{len(lacking):,} of this run's {len(cleaned.firms):,} firms have no statements, and"
            " so no DTD."
        )
    if dtd.empty:
        return
    counts = dtd["status"].value_counts()
    rows = [
        (status, int(counts[status]), counts[status] / len(dtd), meaning)
        for status, meaning in STATUS_MEANINGS.items()
        if status in counts
    ]
    page.table(
        pd.DataFrame(rows, columns=["Status", "Firm-months", "Share", "Meaning"]), {"Share": ".1%"}
    )


def deltas(pooled: pd.DataFrame, *, ax: plots.Where = None) -> Figure | None:
    """Plot each sector's pooled delta over time, with a panel per calibration group."""
    if pooled["source"].isin(["start", "none"]).all():
        return None
    by_group = pooled.groupby("group")
    figure, axes = plots.titled(
        [group_name(group) for group, _ in by_group], 2, 2.2, "", "Pooled delta", ax=ax
    )
    for panel, (_, rows) in zip(axes, by_group, strict=True):
        for sector, series in rows.set_index("date").groupby("sector")["delta"]:
            name, colour, width = (
                ("Financial", plots.RED, 1.8)
                if sector == FINANCIAL
                else ("Other sectors", plots.BLUE, 0.6)
            )
            plots.lines(panel, {name: series}, color=colour, linewidth=width)
        panel.set_ylim(0, 1)
    return plots.finish(figure, ax=ax)


def over_time(dtd: pd.DataFrame, firms: pd.DataFrame, *, ax: plots.Where = None) -> Figure | None:
    """Plot percentiles of DTD over time, for non-financial and for financial firms."""
    dtd = dtd[dtd["status"] == "ok"]
    if dtd.empty:
        return None
    financial = dtd["firm_id"].map(firms.set_index("firm_id")["sector"]) == FINANCIAL
    kinds = {
        title: dtd[rows]
        for title, rows in (("Non-financial firms", ~financial), ("Financial firms", financial))
        if rows.any()
    }
    figure, axes = plots.titled(list(kinds), 2, 2.8, "", "DTD (standard deviations)", ax=ax)
    for panel, rows in zip(axes, kinds.values(), strict=True):
        quantiles = rows.groupby("date")["dtd"].quantile(np.array([0.1, 0.5, 0.9])).unstack()
        plots.lines(panel, {"Median": quantiles[0.5]})
        plots.band(panel, quantiles[0.1], quantiles[0.9], "10th to 90th percentile")
    return plots.finish(figure, ax=ax)


def nearest(dtd: pd.DataFrame, cleaned: Cleaned, count: int = 10) -> None:
    """Tabulate the firms with the lowest DTD at the last month end."""
    rows = dtd[dtd["status"] == "ok"]
    rows = rows[rows["date"] == rows["date"].max()].nsmallest(count, "dtd")
    if len(rows):
        table = {
            "Firm": rows["firm_id"].map(names(cleaned, "firm_id")),
            "Sector": np.asarray(cleaned.sectors_of(rows), dtype=str),
            "DTD": rows["dtd"],
            "Asset volatility": rows["sigma"],
        }
        caption = f"The lowest DTDs on {rows['date'].max():%Y-%m-%d}"
        page.table(pd.DataFrame(table), {"DTD": "z.2f", "Asset volatility": ".0%"}, caption)


def definition(table: pd.DataFrame | None) -> None:
    """Show a notice if this run defines DTD differently from the report."""
    rule = Definition.of(table)
    sentences = []
    if rule.long_term_share != LONG_TERM_SHARE:
        sentences.append(f"The default point holds {rule.long_term_share:.0%} of long-term debt.")
    if rule.dtd_method != REPORT:
        name = "the naive formula" if rule.dtd_method == NAIVE else "a formula of your own"
        sentences.append(
            f"DTD comes from {name}, with {rule.formula_delta:.0%} of other liabilities in its"
            " default point."
        )
        sentences.append(
            "Monthly prices are too few for the report's deltas, volatilities and asset values."
            if rule.monthly_prices
            else "The deltas, volatilities and asset values shown are still the report's estimates."
        )
    if rule.dtd_method == OWN_FORMULA:
        sentences.append(
            "Daily PDs keep its last month-end value, and `cri score` refuses these models."
        )
    page.notice("This run's DTD is not the report's", sentences, "note")
