"""Simulate one economy's firms month by month: asset values, statements, prices and exits.

The log of market over book assets is a slowly mean-reverting diffusion. The market values equity as
a call on the assets, struck at the default point, and takes in each balance sheet on the day it is
released. Defaults and other exits are drawn from known intensities.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from cri_lib._support.arrays import DATE, Flags, Floats, Ints, month_end, month_number
from cri_lib.merton.options import LONG_TERM_SHARE
from cri_lib.merton.pricing import equity_value
from cri_lib.simulation.economies import INSTITUTIONS, STEP, Backdrop

# Log intensities a year, linear in a firm's true state at the previous month end.
DEFAULT_INTENSITY = {
    "intercept": -3.4,
    "dtd": -0.8,
    "profitability": -5.0,
    "liquidity": -0.45,
    "momentum": -0.9,
    "size": 0.35,
    "stress": 0.1,
}
OTHER_EXIT_INTENSITY = {
    "intercept": -2.95,
    "dtd": -0.04,
    "profitability": -2.0,
    "size": -0.3,
    "stress": -0.1,
}
# Structural breaks in the log default intensity: the covariate, the full size, the month, and
# whether the break fades again.
BREAKS = {
    "USA": [("financial", 2.0, "2008-09", True)],
    "CAN": [("financial", 2.0, "2008-09", True)],
    "CHN": [("intercept", -0.5, "2004-12", False), ("dtd", -0.25, "2004-12", False)],
}
_BREAK_RATE = 1.5  # a year
_DEFAULT_KINDS = {"bankruptcy": 0.55, "missed payment": 0.3, "restructuring": 0.15}
_EXIT_KINDS = {"merger": 0.55, "delisting": 0.3, "privatisation": 0.1, "suspension": 0.05}
# Quarterly persistence and shock of each slow-moving trait about the firm's own mean.
_QUARTERLY = {
    "leverage": (0.95, 0.12),
    "other_share": (0.9, 0.18),
    "current_share": (0.85, 0.2),
    "liquidity": (0.85, 0.2),
    "weakness": (0.8, 0.45),
}
_REVERSION = 0.14  # a year
_MARKET_LOADING, _SECTOR_LOADING = 0.35, 0.2
_HUB_LOADING = 0.8  # of a counterparty's own shocks on the hub's


@dataclass(frozen=True)
class History:
    """One economy's simulated tables, in which `firm` is a row number of the population.

    `truth` has each month end's true state and intensities. `hub` marks the bank that is the hub
    (see `with_hub`) at the end.
    """

    market: pd.DataFrame
    statements: pd.DataFrame
    events: pd.DataFrame
    truth: pd.DataFrame
    hub: Flags


class _Firms:
    """The evolving state of every firm in the population."""

    def __init__(self, traits: pd.DataFrame, rng: np.random.Generator) -> None:
        self.trait = {name: traits[name].to_numpy(copy=True) for name in traits}
        self.rng = rng
        count = len(traits)
        self.slow = {name: self.trait[name].copy() for name in _QUARTERLY}
        self.book = self.trait["book_assets"].copy()
        self.valuation = self.trait["valuation"] + self.trait["sigma"] * rng.standard_normal(count)
        self.log_volatility = np.zeros(count)
        self.usual_log_cap = np.full(count, np.nan)
        # Book assets, default point, profitability and liquidity, both as the market now knows them
        # and as the next statement will show them.
        self.known, self.coming = np.zeros((2, 4, count))
        self.release = np.zeros(count, dtype=DATE)

    def close_books(self, firms: Ints, period_end: np.datetime64, stress: float) -> pd.DataFrame:
        """Draw the quarter's statement, to be released after each firm's lag."""
        trait = {name: values[firms] for name, values in self.trait.items()}
        rng = self.rng
        for name, (persistence, shock) in _QUARTERLY.items():
            gap = self.slow[name][firms] - trait[name]
            scale = np.where(trait["financial"] & (name != "liquidity"), 0.4, 1.0)
            self.slow[name][firms] = (
                trait[name] + persistence * gap + shock * scale * rng.standard_normal(len(firms))
            )
        slow = {name: values[firms] for name, values in self.slow.items()}
        fortune = (self.valuation[firms] - trait["valuation"]) / trait["sigma"]
        self.book[firms] *= np.exp(0.012 + 0.008 * fortune + 0.02 * rng.standard_normal(len(firms)))
        assets = self.book[firms]
        liabilities = assets * expit(slow["leverage"]) * np.where(trait["financial"], 1.0, 1.1)
        other = liabilities * expit(slow["other_share"])
        current = (liabilities - other) * expit(slow["current_share"])
        long_term = liabilities - other - current
        losses = 0.004 * np.exp(
            np.minimum(1.45 * (slow["weakness"] - 0.25 * fortune + 0.05 * stress), 5.0)
        )
        profitability = (0.009 - losses + 0.004 * rng.standard_normal(len(firms))) * np.where(
            trait["financial"], 0.15, 1.0
        )
        ratio = np.exp(slow["liquidity"])
        current_assets = np.minimum(ratio * current, 0.95 * assets)
        default_point = current + LONG_TERM_SHARE * long_term + trait["delta"] * other
        liquidity = slow["liquidity"] - np.where(trait["financial"], -2.6, 0.65)
        self.coming[:, firms] = assets, default_point, profitability, liquidity
        self.release[firms] = period_end + (
            trait["release_lag"] + rng.integers(15, size=len(firms))
        ).astype("timedelta64[D]")
        return pd.DataFrame(
            {
                "firm": firms,
                "period_end": period_end,
                "total_assets": assets,
                "total_liabilities": liabilities,
                "current_liabilities": current,
                "long_term_debt": long_term,
                "current_assets": np.where(trait["financial"], np.nan, current_assets),
                "cash": np.where(
                    trait["financial"], np.minimum(ratio, 0.9) * assets, 0.3 * current_assets
                ),
                "net_income": 3 * profitability * assets,
                "available_date": self.release[firms],
            }
        )

    def replace_links(self, leavers: Ints, stayers: Ints) -> None:
        """Find successors for a hub or counterparty that leaves, among firms with neither role.

        The new hub is the bank of median size, and the new counterparty the largest institution.
        """
        hub = self.trait["hub"]
        counterparty = self.trait["counterparty"]
        for role, industries, size_rank in (
            (hub, ["bank"], 0.5),
            (counterparty, list(INSTITUTIONS), 0),
        ):
            for leaver in leavers[role[leavers]]:
                role[leaver] = False
                eligible = pd.Index(self.trait["industry"]).isin(industries) & ~hub & ~counterparty
                candidates = stayers[eligible[stayers]]
                if len(candidates):
                    by_size = candidates[np.argsort(-self.book[candidates])]
                    role[by_size[int(size_rank * len(by_size))]] = True

    def trade(self, firms: Ints, days: Ints, scene: Backdrop) -> tuple[Floats, dict[str, Floats]]:
        """Simulate a month's market caps (days, firms), and the firms' true state at its end."""
        trait = {name: values[firms] for name, values in self.trait.items()}
        rng = self.rng
        volatility_shock = 0.085 * rng.standard_normal(len(firms))
        self.log_volatility[firms] = 0.94 * self.log_volatility[firms] + volatility_shock
        stress = scene.stress[days[-1]]
        sigma = trait["sigma"] * np.exp(self.log_volatility[firms] + 0.12 * scene.stress[days[0]])
        own = rng.standard_normal((len(days), len(firms)))
        if trait["hub"].any():
            linked = _HUB_LOADING * own[:, trait["hub"]] + np.sqrt(1 - _HUB_LOADING**2) * own
            own = np.where(trait["counterparty"], linked, own)
        shocks = (
            _MARKET_LOADING * scene.market_shock[days, None]
            + _SECTOR_LOADING * scene.sector_shocks[days][:, trait["sector_number"]]
            + np.sqrt(1 - _MARKET_LOADING**2 - _SECTOR_LOADING**2) * own
        )
        drift = _REVERSION * (trait["valuation"] - self.valuation[firms])
        path = self.valuation[firms] + np.cumsum(
            drift * STEP + sigma * np.sqrt(STEP) * shocks, axis=0
        )
        released = scene.days.to_numpy()[days, None] >= self.release[firms]
        sheet = np.where(released, self.coming[:, None, firms], self.known[:, None, firms])
        assets = sheet[0] * np.exp(path)
        caps = np.maximum(
            equity_value(assets, sheet[1], scene.rate_1y[days, None], sigma), 1e-6 * assets
        )

        self.valuation[firms] = path[-1]
        self.known[:, firms] = sheet[:, -1]
        log_cap = np.log(caps[-1])
        usual = np.where(np.isnan(self.usual_log_cap[firms]), log_cap, self.usual_log_cap[firms])
        self.usual_log_cap[firms] = usual + (log_cap - usual) / 6.5
        return caps, {
            "dtd": np.log(assets[-1] / sheet[1, -1]) / sigma,
            "sigma": sigma,
            "profitability": sheet[2, -1],
            "liquidity": sheet[3, -1],
            "momentum": np.clip(log_cap - usual, -2, 2),
            "size": trait["size"],
            "stress": np.full(len(firms), stress),
        }


def _intensity(coefficients: dict[str, float], state: dict[str, Floats]) -> Floats:
    return np.exp(sum(weight * state.get(name, 1.0) for name, weight in coefficients.items()))


def _default_coefficients(economy: str, month: int) -> dict[str, float]:
    """Return a month's true default coefficients, with the economy's structural breaks.

    An impulse adds to the usual coefficient for a while. A step starts away from the usual
    coefficient and ends on it.
    """
    coefficients = dict(DEFAULT_INTENSITY)
    for name, size, when, fades in BREAKS.get(economy, []):
        since = _BREAK_RATE * (month - month_number(np.datetime64(when))) / 12
        coefficients[name] = coefficients.get(name, 0.0) + size * (
            expit(-abs(since)) if fades else expit(since) - 1
        )
    return coefficients


def live_through(
    economy: str,
    traits: pd.DataFrame,
    scene: Backdrop,
    default_multiple: float,
    rng: np.random.Generator,
) -> History:
    """Simulate the firms of `traits` through every month of the economy's `scene`."""
    state = _Firms(traits, rng)
    month_of_day = month_number(scene.days)
    intensities = np.zeros((2, len(traits)))
    gone = np.zeros(len(traits), dtype=bool)
    market = []
    statements = []
    events = []
    truth = []
    for step, month in enumerate(np.unique(month_of_day)):
        days = np.flatnonzero(month_of_day == month)
        # A firm lists with its last quarter's statement in the prospectus.
        new = np.flatnonzero(state.trait["listed"] == step)
        prospectus = state.close_books(new, month_end(month // 3 * 3 - 1), scene.stress[days[0]])
        statements.append(prospectus)
        state.known[:, new] = state.coming[:, new]

        firms = np.flatnonzero((state.trait["listed"] <= step) & ~gone)
        jumps = rng.random((2, len(firms))) < -np.expm1(-intensities[:, firms] / 12)
        leaves = jumps.any(axis=0)
        exit_day = np.where(leaves, rng.choice(days, len(firms)), len(month_of_day))
        kinds = [
            rng.choice(list(odds), len(firms), p=list(odds.values()))
            for odds in (_DEFAULT_KINDS, _EXIT_KINDS)
        ]
        events.append(
            pd.DataFrame(
                {
                    "firm": firms[leaves],
                    "date": scene.days[exit_day[leaves]],
                    "type": np.where(jumps[0], *kinds)[leaves],
                }
            )
        )
        gone[firms[leaves]] = True

        caps, now = state.trade(firms, days, scene)
        state.replace_links(firms[leaves], firms[~leaves])
        day, column = np.nonzero(scene.trading[days, None] & (days[:, None] < exit_day))
        market.append(
            pd.DataFrame(
                {
                    "firm": firms[column].astype(np.int32),
                    "date": scene.days[days[day]],
                    "market_cap": caps[day, column],
                }
            )
        )
        default = default_multiple * _intensity(
            _default_coefficients(economy, month),
            {**now, "financial": state.trait["financial"][firms]},
        )
        other = _intensity(OTHER_EXIT_INTENSITY, now)
        intensities[:, firms] = default, other
        known = {
            "firm": firms,
            "date": month_end(month),
            **now,
            "default_intensity": default,
            "other_exit_intensity": other,
        }
        truth.append(pd.DataFrame(known)[~leaves])
        if month % 3 == 2:
            statements.append(
                state.close_books(firms[~leaves], month_end(month), scene.stress[days[-1]])
            )

    def table(parts: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(parts).sort_values("firm", kind="stable", ignore_index=True)

    reports = table(statements)
    reports = reports[reports["available_date"] <= scene.days[-1]].reset_index(drop=True)
    return History(table(market), reports, table(events), table(truth), state.trait["hub"])
