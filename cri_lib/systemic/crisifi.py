"""Compute CriSIFI, the monthly ranking of banks and insurers by systemic importance (report 7).

The ranking rests on simulations, so the last month's can be repeated with other random seeds.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cri_lib._support.parallel import each
from cri_lib.systemic.institutions import Institutions
from cri_lib.systemic.network import (
    MIN_HISTORY,
    MIN_INSTITUTIONS,
    MIN_OBSERVATIONS,
    Network,
    centrality,
    members,
    moving_average,
    network_on,
    ranked,
)
from cri_lib.systemic.options import AVERAGED_MONTHS, SystemicOptions


@dataclass(frozen=True)
class Systemic:
    """The monthly CriSIFI rankings and their supporting tables; see `rank_institutions`."""

    crisifi: pd.DataFrame
    crisifi_steps: pd.DataFrame
    crisifi_links: pd.DataFrame
    crisifi_fit: pd.DataFrame
    crisifi_seeds: pd.DataFrame


def _dates(data: Institutions, months: int) -> list[pd.Timestamp]:
    return [
        date
        for date in data.medians.index[::-1][:months][::-1]
        if len(members(data, date)) >= MIN_INSTITUTIONS
    ]


def why_not(data: Institutions, options: SystemicOptions) -> str | None:
    """Return the reason why no ranking can be made, or None if one can."""
    if not options.crisifi_months:
        return "crisifi_months is zero. Raise it to get a ranking."
    if data.assets.empty:
        return (
            "Institutions are weighted by total assets, and no bank or insurer with a PD has a"
            " statement. They are the firms whose industry, or SIC code, says so."
        )
    if len(data.medians) < MIN_HISTORY:
        return (
            f"The factors need {MIN_HISTORY} months of PDs, and this run has {len(data.medians)}."
            " Add earlier data."
        )
    if not _dates(data, options.crisifi_months):
        return (
            f"A network needs {MIN_INSTITUTIONS} banks or insurers with {MIN_OBSERVATIONS} months"
            f" of PDs each, and the last month has {len(members(data, data.medians.index[-1]))}."
            " They are the firms whose industry, or SIC code, says bank, investment bank or"
            " insurer."
        )
    return None


def _averaged(
    data: Institutions, dates: list[pd.Timestamp], scenarios: int, seed: int
) -> Iterator[tuple[pd.Timestamp, Network, pd.DataFrame]]:
    """Yield each date, its network, and the average of the last twelve months' networks."""
    recent: deque[tuple[pd.Timestamp, pd.DataFrame]] = deque()
    found = each(
        "networks", network_on, ((data, date, scenarios, seed) for date in dates), len(dates)
    )
    for date, tables in zip(dates, found, strict=True):
        recent.append((date, (network := Network(*tables)).partial))
        while recent[0][0] <= date - pd.offsets.MonthEnd(AVERAGED_MONTHS):
            recent.popleft()
        yield date, network, moving_average([partial for _, partial in recent])


def crisifi(data: Institutions, options: SystemicOptions, seed: int) -> Systemic:
    """Rank the institutions in each of the last `crisifi_months`. Check `why_not` first."""
    dates = _dates(data, options.network_months)
    shown = _dates(data, options.crisifi_months)

    def ranking(date: pd.Timestamp, average: pd.DataFrame) -> pd.DataFrame:
        assets = data.assets.loc[date]
        return ranked(centrality(average, assets), assets, data.labels).assign(date=date)

    tables = []
    steps = []
    for date, network, average in _averaged(data, dates, options.crisifi_scenarios, seed):
        steps.append(network.summary)
        tables += [ranking(date, average)] if date in shown else []
    seeds = [tables[-1].assign(seed=seed)]
    for other in range(seed + 1, seed + options.crisifi_seeds):
        ((_, _, again),) = deque(
            _averaged(data, dates[-AVERAGED_MONTHS:], options.crisifi_scenarios, other), 1
        )
        seeds.append(ranking(dates[-1], again).assign(seed=other))
    first, second = np.nonzero(np.triu(average.to_numpy()))
    links = {
        "firm_id": average.index[first],
        "other_id": average.index[second],
        "partial": average.to_numpy()[first, second],
    }
    return Systemic(
        pd.concat(tables).set_index(["date", "firm_id"]).reset_index(),
        pd.concat(steps, ignore_index=True),
        pd.DataFrame(links),
        network.curves.rename_axis(columns="horizon").stack().rename("pd").reset_index(),
        pd.concat(seeds, ignore_index=True)[["seed", "firm_id", "score", "crisifi"]],
    )


def rank_institutions(
    data: Institutions, options: SystemicOptions, *, seed: int
) -> tuple[Systemic | None, list[str]]:
    """Rank banks and insurers by systemic importance, month by month (CriSIFI, report 7).

    Each month's network of partial default correlations is simulated from the factor model. The
    firms are ranked by their `centrality` in the average of the last twelve networks.

    Args:
        data: The inputs that `institutions` collected.
        options: A run's settings. This step reads `crisifi_months`, `crisifi_scenarios` and
            `crisifi_seeds`.
        seed: The random seed of the simulations.

    Returns:
        An object with the tables below, and an empty list. If no ranking can be made, it returns
        None and a list that holds the reason.

        - `crisifi`: by `date` and `firm_id`, the centrality `score`, `assets`, `size_rank`, and the
          ranks among all institutions (`crisifi`), banks (`crisib`) and insurers (`crisii`). Rank 1
          is the most important. The suffixes `_region` and `_economy` mark ranks within those.
        - `crisifi_steps`: statistics on the fit of each month's network.
        - `crisifi_links`: the last month's averaged `partial` correlation of each linked pair.
        - `crisifi_fit`: the last month's target PD curves, and those of the factor model before and
          after recalibration.
        - `crisifi_seeds`: the last month's scores and ranks under each `seed`.

    Chapter 7 shows it in use.
    """
    reason = why_not(data, options)
    return (None, [reason]) if reason else (crisifi(data, options, seed), [])
