"""Compute a portfolio's one-year losses when PDs move together, by the model of report 7.1.

A scenario is one year's path of all the shocks that the firms share. Given a scenario the firms
default independently, so its distribution of losses can be computed exactly. The result is the
average of the scenarios' distributions.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cri_lib._support.arrays import Floats
from cri_lib.measures.any_pds import months_and_days
from cri_lib.measures.borrowers import COVERED, NOT_COVERED, STALE, portfolio_exposures, reconciled
from cri_lib.measures.distributions import at_least, factor_states, matching, mean_distribution
from cri_lib.measures.options import MeasureOptions
from cri_lib.measures.scoring import Scores
from cri_lib.systemic.dynamics import Dynamics
from cri_lib.systemic.institutions import Institutions
from cri_lib.systemic.network import MIN_HISTORY, dynamics_on, with_history
from cri_lib.systemic.recalibration import YEAR_MONTHS, factor_paths, recalibrate
from cri_lib.treatment.cleaned import Cleaned

EXAMPLE, _EXAMPLE_SIZE = "Equal loans to some of the firms", 200
LEVELS = (0.95, 0.99, 0.999)
_GRID_POINTS = 2000


@dataclass(frozen=True)
class CorrelatedLosses:
    """Portfolios' loss distributions and risk measures; see `correlated_losses`."""

    correlated_losses: pd.DataFrame
    risk_measures: pd.DataFrame


def exposures(
    scores: Scores,
    firms: pd.DataFrame,
    portfolios: pd.DataFrame | None,
    seed: int,
    events: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Return `portfolio_exposures` at the last month end, or an example if there are none."""
    rows = scores.pd_with_basis[["firm_id", "date", "pd_12m"]]
    if (members := portfolio_exposures(rows, firms, portfolios, events)).empty:
        today = (
            rows[rows["date"] == rows.dropna()["date"].max()]
            .dropna()
            .sample(frac=1, random_state=seed)
        )
        members = today[:_EXAMPLE_SIZE].assign(
            portfolio=EXAMPLE, exposure=1.0, coverage=COVERED, basis="An example"
        )
    return members[
        ["portfolio", "firm_id", "date", "exposure", "pd_12m", "coverage", "basis"]
    ].reset_index(drop=True)


def portfolio_members(
    pds: pd.DataFrame,
    cleaned: Cleaned,
    portfolios: pd.DataFrame | None,
    settings: MeasureOptions,
    *,
    seed: int,
) -> pd.DataFrame:
    """List each portfolio's firms at the last month end, with their exposures and one-year PDs.

    Every exposure is listed, even that to a firm without a PD. If no portfolio has exposures, an
    example is made up of equal loans to at most 200 firms drawn at random.

    Args:
        pds: A PD table, with `firm_id`, `date` and `pd_12m`.
        cleaned: The cleaned tables, from `clean` or `Run.cleaned`.
        portfolios: The input table of portfolios, with an `exposure` column, or None.
        settings: A run's settings.
        seed: The random seed with which the example portfolio is drawn.

    Returns:
        A table with `portfolio`, `firm_id`, `date`, `exposure`, `pd_12m`, `coverage` and `basis`.
        The `coverage` is "covered", "stale" if the firm's last PD is from an earlier date, or "not
        covered", and `basis` gives the reason.

    Chapter 8e shows it in use.
    """
    return exposures(
        months_and_days(pds, cleaned, settings)[0], cleaned.firms, portfolios, seed, cleaned.events
    )


def scenario_hazards(
    dynamics: Dynamics, scenarios: int, strength: float, rng: np.random.Generator
) -> Floats:
    """Simulate each firm's default hazard, summed over a year (scenarios, firms).

    The variance of the shared shocks is multiplied by `strength`. The shocks' correlation matrix is
    split into a firm-specific part, its smallest eigenvalue times the identity, and a shared
    remainder. The firm-specific part is averaged out, which raises the log odds by half its
    variance.
    """
    d = dynamics
    factors = dynamics.factors
    sizes, directions = np.linalg.eigh(d.root[::2] @ d.root[::2].T)
    shared = directions * np.sqrt(strength * (sizes - sizes[0]))
    persistence = d.persistence[:, 0]
    surprises = (
        np.sqrt(strength)
        * factor_paths(factors, np.zeros_like(factors.values[-1]), YEAR_MONTHS, scenarios, rng)[0]
    )
    expected = factors.values[-1]
    residual = np.tile(d.residual[:, 0], (surprises.shape[1], 1))
    hazards = np.zeros_like(residual)
    variance = np.zeros(len(sizes))
    for surprise in surprises:
        logits = d.intercept[:, 0] + (expected[:, 0] + surprise) @ d.loadings[..., 0].T + residual
        hazards += np.logaddexp(0, logits + variance / 2)
        shocks = d.deviation[:, 0] * (rng.standard_normal(residual.shape) @ shared.T)
        expected = factors.step(expected)
        residual = d.drift[:, 0] + persistence * residual + shocks
        variance = persistence**2 * variance + sizes[0] * d.deviation[:, 0] ** 2
    return hazards


def tail_risk(distribution: pd.Series, level: float) -> tuple[float, float]:
    """Compute the value at risk and the expected shortfall of a loss distribution at `level`.

    Value at risk is the smallest loss that is not exceeded with probability `level`. Expected
    shortfall is the mean loss in the worst 1 - `level` of outcomes.
    """
    losses = distribution.index.to_numpy()
    chances = distribution.to_numpy()
    at_risk = losses[at_least(chances) > 1 - level].max()
    return float(at_risk), float(at_risk + np.maximum(losses - at_risk, 0) @ chances / (1 - level))


def correlated_losses(
    members: pd.DataFrame,
    data: Institutions | None,
    scenarios: int,
    seed: int,
    strengths: tuple[float, ...] = (0.0, 1.0),
    deviation: float = 0.0,
) -> tuple[CorrelatedLosses, list[str]]:
    """Compute the distribution of each portfolio's one-year losses when defaults are correlated.

    A default loses the whole exposure, since no recovery is assumed.

    Args:
        members: The table of `portfolio_members`.
        data: The result of `institutions` for the members' ids, which makes their PDs move together
            by the factor model of report 7.1. With None, the firms share one common factor instead,
            whose size is `deviation`.
        scenarios: The number of years to simulate from the factor model.
        seed: The random seed of the simulation.
        strengths: The cases to compute. Each multiplies the variance that the firms share, so 0
            means independent defaults and 1 the full correlation.
        deviation: The standard deviation of the log of the common factor, as in
            `loss_distribution`. With no `data` and a deviation of 0, only the independent case is
            computed.

    Returns:
        An object with the two tables below, and a list of caveats to show beside them. Both are by
        `portfolio` and `strength`, with amounts in the unit of the exposures.

        - `correlated_losses`: the `probability` of each `loss`, and that of `at_least` that loss.
        - `risk_measures`: the `expected_loss`, and the `value_at_risk` and `expected_shortfall` at
          each `level` (0.95, 0.99 and 0.999). It also has the total `exposure`, its parts
          `covered`, `stale` and `not_covered`, and the assumed `recovery`.

    Chapter 8e shows it in use.
    """
    parts = []
    measures = []
    notes = []
    for portfolio, everyone in members.groupby("portfolio"):
        rows = everyone.dropna(subset="pd_12m")
        date = everyone["date"].max()
        modelled = (
            with_history(data, date)
            if data and len(rows) and len(data.medians) >= MIN_HISTORY
            else []
        )
        linked = rows["firm_id"].isin(modelled).to_numpy()
        # A user's own table may have no `coverage` column.
        coverage = everyone.get("coverage", COVERED)
        totals = reconciled(
            everyone.assign(coverage=np.where(everyone["pd_12m"].isna(), NOT_COVERED, coverage))
        )
        of_all = f"of the exposure of {totals['exposure']:,.6g}"
        for count, fate in (
            (
                len(everyone) - len(rows),
                f"have no PD, so {totals['not_covered']:,.6g} {of_all} is not covered",
            ),
            (
                np.sum(coverage == STALE),
                f"have a stale PD, which stands for {totals[STALE]:,.6g} {of_all}",
            ),
            (
                data and np.sum(~linked),
                "have too short a history for the factor model, and default independently",
            ),
        ):
            notes += [f"{portfolio}: {count} of {len(everyone)} firms {fate}."] if count else []
        pds = rows["pd_12m"].to_numpy()
        amounts = rows["exposure"].to_numpy()
        firms = pd.Index(rows["firm_id"][linked])
        unit = 10 ** np.ceil(np.log10((amounts.sum() or 1) / _GRID_POINTS / 3))
        with threadpool_limits(1, user_api="blas"):
            if data and linked.any():
                rng = np.random.default_rng(seed)
                dynamics, _ = recalibrate(
                    dynamics_on(data, firms, date, rng),
                    data.curves.loc[date].loc[firms].to_numpy(),
                    rng,
                )
            for strength in strengths if data or deviation else (0.0,):
                given, chances = factor_states(pds, np.sqrt(strength) * deviation)
                if linked.any():
                    given = np.tile(pds, (scenarios // 2 * 2 if strength else 2, 1))
                    chances = np.full(len(given), 1 / len(given))
                    hazards = scenario_hazards(
                        dynamics, len(given), strength, np.random.default_rng([seed, 1])
                    )
                    given[:, linked] = matching(hazards, pds[linked])
                found = mean_distribution(given, amounts, unit, chances)
                labels = {"portfolio": portfolio, "strength": strength}
                table = found.reset_index().assign(at_least=at_least(found), **labels)
                parts.append(table[table["probability"] > 1e-15])
                for level in LEVELS:
                    risks = dict(
                        zip(
                            ("value_at_risk", "expected_shortfall"),
                            tail_risk(found, level),
                            strict=True,
                        )
                    )
                    measures.append(
                        {
                            **labels,
                            "level": level,
                            "expected_loss": found.index.to_numpy() @ found,
                            **risks,
                            **totals,
                        }
                    )
    return (
        CorrelatedLosses(
            pd.concat(parts, ignore_index=True), pd.DataFrame(measures).assign(recovery=0.0)
        ),
        notes,
    )
