"""Today's firms under paths of macro series: their covariates, PDs, vulnerability indices and expected defaults."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cri_lib.covariates.economy_months import macro_months
from cri_lib.covariates.names import AGGREGATE_DTDS, FIRM_SPECIFIC
from cri_lib.covariates.panel import Panels, transformed_macro
from cri_lib.covariates.transforms import clipped
from cri_lib.errors import InputError
from cri_lib.inputs.scenarios import KEYS, OWN_SERIES, UNCHANGED
from cri_lib.measures.macro_links import MEASURES, MIN_MONTHS, Links, as_covariates, fit_links, mean_measures
from cri_lib.measures.model_set import ModelSet
from cri_lib.measures.scoring import HORIZONS, PD_COLUMNS, Scores, by_model, unguarded_pds
from cri_lib.measures.vulnerability import vulnerability_indices, with_caps
from cri_lib.periods import month_number
from cri_lib.reference import EconomyOptions
from cri_lib.treatment.cleaned import Cleaned

REPLAY = "The worst two years again"
_REPLAYED = 24


@dataclass(frozen=True)
class Stress:
    """By `scenario` and `date`: the `stress_paths`, firms' `stress_pd`, and `stress_cvi` with expected defaults.

    `stress_links` has each measure's response a year after each series has risen by one unit.
    """

    stress_paths: pd.DataFrame
    stress_pd: pd.DataFrame
    stress_cvi: pd.DataFrame
    stress_links: pd.DataFrame


def firms_today(panels: Panels, scores: Scores, saved: ModelSet, rules: pd.DataFrame) -> pd.DataFrame:
    """The covariates, as used, of the firms that have a PD at the last month end."""
    rated = scores.pd_with_basis.dropna(subset="pd_12m")
    last = rated[rated["date"] == rated["date"].max()]
    rows = panels.panel[panels.panel["date"] == last["date"].max()]
    rows = rows[rows["firm_id"].isin(last["firm_id"])].reset_index(drop=True)
    return unguarded_pds(rows, saved.sector_medians, saved.models, rules)


def worst_years(cleaned: Cleaned, today: pd.DataFrame) -> pd.DataFrame:
    """The two years about the largest economy's lowest index return: returns as they were, and rates' changes."""
    macro, date = macro_months(cleaned.macro).dropna(), today["date"].max()
    macro = macro[macro["date"] <= date]
    largest = macro[macro["economy"] == today["economy"].mode()[0]]
    start = largest.loc[largest["index_return"].idxmin(), "date"] - pd.offsets.MonthEnd(_REPLAYED // 2)
    start = max(start, largest["date"].min())
    ahead = month_number(macro["date"]) - month_number(start.to_datetime64())
    rates = macro.pivot(index="date", columns="economy", values="rate").reindex([start, date])
    rows = macro.assign(
        scenario=REPLAY,
        date=[date + pd.offsets.MonthEnd(months) for months in ahead],
        rate=macro["rate"] + macro["economy"].map(rates.iloc[1] - rates.iloc[0]),
    )
    return rows.loc[(ahead > 0) & (ahead <= _REPLAYED), [*KEYS, *OWN_SERIES]]


def _history(macro: pd.DataFrame, given: pd.DataFrame, economy: str, date: pd.Timestamp) -> pd.DataFrame:
    """An economy's series up to `date`. A value of the user's stands for up to a year."""
    own = macro[(macro["economy"] == economy) & (macro["date"] <= date)].set_index("date")[OWN_SERIES]
    # A model that goes without a series gives PDs when it is blank.
    own.loc[date] = own.ffill().reindex([date], method="ffill").fillna(0).iloc[0]
    rows = (
        given[given["economy"] == economy]
        .set_index("date")
        .drop(columns=[*KEYS[:2], *OWN_SERIES])
        .dropna(axis=1, how="all")
    )
    past = rows[rows.index <= date]
    history = own.join(past.reindex(own.index.union(past.index)).ffill(limit=12))
    for name in history.columns[history.iloc[-1].isna()]:
        raise InputError(
            f"The scenarios' {name} has no value for {economy} in the year to {date:%Y-%m-%d}. Add its history."
        )
    return history


def _path(history: pd.DataFrame, given: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Straight lines from today's values through those given, and level after the last."""
    points = pd.concat([history[-1:], given.set_index("date")[list(history)]])
    return points.reindex(dates).astype(float).interpolate().rename_axis("date")


def _links(
    panel: pd.DataFrame, histories: dict[str, pd.DataFrame], today: pd.DataFrame
) -> dict[tuple[str, bool], Links]:
    found, rows_of = {}, panel.groupby(["economy", "financial"]).indices
    for economy, financial in today.groupby(["economy", "financial"]).groups:
        means = mean_measures(panel.iloc[rows_of.get((economy, financial), [])])
        if links := fit_links(means, histories[economy]):
            found[economy, financial] = links
    return found


def _stressed(today: pd.DataFrame, departures: pd.DataFrame, saved: ModelSet, rules: pd.DataFrame) -> pd.DataFrame:
    """PDs with the covariates moved by the `departures` of each economy and kind of firm, within their bounds."""
    moved = (
        departures.reindex(pd.MultiIndex.from_frame(today[["economy", "financial"]])).fillna(0).set_index(today.index)
    )
    rows = today.assign(**{name: today[name] + moved[name] for name in (*OWN_SERIES, *FIRM_SPECIFIC)})
    for name in FIRM_SPECIFIC:
        # A covariate that does not apply to a firm is zero, which may lie outside the bounds.
        rows[name] = clipped(rows, name, saved.transforms.bounds).where(moved[name] != 0, today[name])
    for name in AGGREGATE_DTDS:
        rows[name] += moved["dtd"].where(today[name] != 0, 0)
    pds = np.full((len(rows), len(HORIZONS)), np.nan)
    for chosen, model, own in by_model(rows, saved.models, rules):
        pds[chosen] = model.predict(own, HORIZONS)
    return today[["firm_id"]].join(pd.DataFrame(pds, today.index, PD_COLUMNS))


def stress_test(
    today: pd.DataFrame,
    scenarios: pd.DataFrame,
    panels: Panels,
    saved: ModelSet,
    cleaned: Cleaned,
    fx: pd.DataFrame | None,
    options: EconomyOptions,
) -> tuple[Stress, list[str]]:
    """The `scenarios` of `read_scenarios`, and one in which nothing changes; and notes on links that are missing."""
    date, rules, macro = today["date"].max(), options.rules(), macro_months(cleaned.macro)
    dates = pd.date_range(date, scenarios["date"].max(), freq="ME", unit="us")
    economies = sorted({*today["economy"], *macro.loc[macro["date"] == date, "economy"]})
    histories = {economy: _history(macro, scenarios, economy, date) for economy in economies}
    links, paths, tables = _links(panels.calibration_panel, histories, today), {}, {}
    for scenario in [UNCHANGED, *scenarios["scenario"].dropna().unique()]:
        given = scenarios[scenarios["scenario"] == scenario]
        own = {e: _path(history, given[given["economy"] == e], dates) for e, history in histories.items()}
        paths[scenario] = pd.concat(own, names=["economy"])
        seen = transformed_macro(paths[scenario].reset_index(), saved.transforms, rules).set_index(["economy", "date"])
        departures = {}
        for economy, financial in today.groupby(["economy", "financial"]).groups:
            changes, link = (own[economy] - own[economy].iloc[0]).to_numpy(), links.get((economy, financial))
            moved = as_covariates(link.response(changes) if link else np.zeros((len(dates), len(MEASURES))))
            direct = seen.loc[economy, OWN_SERIES]
            departures[economy, financial] = moved.set_index(dates).join(direct - direct.iloc[0])
        by_date = pd.concat(departures)
        months = [_stressed(today, by_date.xs(month, level=2), saved, rules).assign(date=month) for month in dates]
        tables[scenario] = pd.concat(months, ignore_index=True)[["firm_id", "date", *PD_COLUMNS]]

    caps = with_caps(today[["firm_id", "date"]], cleaned, fx, rules).drop(columns="date").assign(open=True)
    indices = {
        scenario: vulnerability_indices(pds.merge(caps), pds, cleaned.firms, None, options.all_economies())
        for scenario, pds in tables.items()
    }
    cvi = _by_scenario(indices)
    cvi = cvi.assign(expected_defaults=cvi["firms"] * cvi["equally_weighted"])
    steps = [
        (*key, name, *link.response(np.outer(np.arange(13) > 0, histories[key[0]].columns == name))[-1])
        for key, link in links.items()
        for name in histories[key[0]]
    ]
    effects = pd.DataFrame(steps, columns=["economy", "financial", "series", *MEASURES])
    notes = [
        f"{economy}'s {'financial' if financial else 'non-financial'} firms have under {MIN_MONTHS} months "
        "for the links, so only their index return and rate move."
        for economy, financial in today.groupby(["economy", "financial"]).groups
        if (economy, financial) not in links
    ]
    stressed = Stress(
        _by_scenario({name: path.reset_index() for name, path in paths.items()}), _by_scenario(tables), cvi, effects
    )
    return stressed, notes


def _by_scenario(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["scenario"]).reset_index("scenario").reset_index(drop=True)
