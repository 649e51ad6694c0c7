from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cri_lib as cri
from cri_lib.covariates.raw import month_grid, raw_measures
from cri_lib.merton.from_tables import distances, distances_at
from cri_lib.merton.options import DtdOptions
from cri_lib.simulation.examples import small_case

CASE = small_case(start="2015-01-01", end="2016-12-31")
ENDS = pd.date_range("2015-01-01", "2016-12-31", freq="BME", unit="us")
CAP, INDEX = 100 * np.exp(np.random.default_rng(0).normal(0, 0.1, (2, len(ENDS))).cumsum(axis=1))
MONTHLY = replace(
    CASE,
    market=pd.DataFrame({"firm_id": "A", "date": ENDS, "market_cap": CAP}),
    macro=CASE.macro[CASE.macro["date"].isin(ENDS)].assign(stock_index=INDEX),
    statements=CASE.statements.assign(current_liabilities=60.0, long_term_debt=40.0),
)


def test_dtd_and_sigma_come_from_twelve_monthly_returns():
    cleaned = cri.clean(MONTHLY)
    found = distances(cleaned, DtdOptions())
    returns = np.diff(np.log(CAP))[-12:]
    equity_sigma = returns.std(ddof=1) * 12**0.5
    sigma = (CAP[-1] * equity_sigma + 80 * (0.05 + equity_sigma / 4)) / (CAP[-1] + 80)
    expected = (np.log(1 + CAP[-1] / 80) + CAP[-1] / CAP[-13] - 1 - sigma**2 / 2) / sigma
    assert (
        found.dtd["dtd"].iloc[-1] == pytest.approx(expected)
        and found.dtd["dtd"].count() == len(ENDS) - 6
    )

    own, market = ((values[1:] / values[:-1] - 1)[-12:] for values in (CAP, INDEX))
    residuals = own - np.polyval(np.polyfit(market, own, 1), market)
    measures = raw_measures(
        cleaned, month_grid(cleaned, cleaned.firms), cleaned.statements, found.dtd
    )
    assert measures["idiosyncratic_volatility"].iloc[-1] == pytest.approx(residuals.std(ddof=1))


def test_models_of_one_frequency_do_not_score_the_other():
    found = distances(cri.clean(MONTHLY), DtdOptions())
    with pytest.raises(cri.InputError, match="fitted on monthly prices"):
        distances_at(cri.clean(CASE), np.array([0]), found.pooled_deltas, found.dtd_definition)
