from dataclasses import replace

import numpy as np
import pytest

from cri_lib.intensity.groups import with_economy_terms
from cri_lib.simulation.economies import HUB_NAME
from cri_lib.systemic.crisifi import crisifi, why_not
from cri_lib.systemic.institutions import institutions
from cri_lib.systemic.options import SystemicOptions

pytestmark = pytest.mark.slow
OPTIONS = SystemicOptions(crisifi_months=2, crisifi_scenarios=2000)


def gathered(world, saved, cleaned=None, fx=True):
    fx = world.tables.fx if fx else None
    return institutions(
        world.panels, saved, cleaned or world.cleaned, fx, world.settings, OPTIONS.network_months
    )


@pytest.fixture(scope="module")
def data(troubled, saved):
    return gathered(troubled, saved)[0]


def test_a_banks_inputs_are_its_pds_its_exit_probability_and_its_assets_in_dollars(
    troubled, saved, scores, data
):
    date = data.medians.index[-1]
    firm = next(name for name in data.assets.loc[date].index if name.startswith("KOR"))
    row, model = (
        troubled.panels.panel.query("firm_id == @firm").tail(1),
        saved.models["asia_pacific"],
    )
    y = np.append(
        1,
        with_economy_terms(row, troubled.settings.rules(), model.covariates)[
            list(model.covariates)
        ].to_numpy(float),
    )
    default, other = (
        np.exp(model.coefficients(kind).iloc[0] @ y) / 12 for kind in ("default", "other_exit")
    )
    expected = [1 - np.exp(-default), np.exp(-default) * (1 - np.exp(-other))]
    np.testing.assert_allclose(
        1 / (1 + np.exp(-data.logits.loc[date, firm][["pd", "poe"]])), expected
    )
    assert data.curves.loc[(date, firm), 60] == pytest.approx(
        scores.pd_with_basis.loc[row.index, "pd_60m"].item()
    )
    won = troubled.tables.statements.query("firm_id == @firm")["total_assets"].iloc[-1]
    assert data.assets[date, firm] == pytest.approx(
        won / troubled.tables.fx.query("currency == 'KRW'")["per_usd"].iloc[-1], rel=0.1
    )


def test_the_planted_bank_ranks_above_its_size_under_every_seed(troubled, data):
    found, hub = (
        crisifi(data, OPTIONS, 0),
        troubled.cleaned.firms.set_index("name").loc[HUB_NAME, "firm_id"],
    )
    own = found.crisifi.query("firm_id == @hub")
    assert (
        len(own) == 2
        and (own["size_rank"] > 15).all()
        and (own["crisifi"] < 0.6 * own["size_rank"]).all()
    )
    ranks = found.crisifi_seeds.pivot(index="firm_id", columns="seed", values="crisifi").astype(
        float
    )
    assert ranks.loc[hub].max() < 0.6 * own["size_rank"].min() and 0.9 < ranks.corr().iloc[0, 1] < 1


def test_assets_in_unlinked_currencies_are_left_out_with_a_note(troubled, saved):
    data, notes = gathered(troubled, saved, fx=False)
    assert (
        "AUS, CAN, IND, KOR are left out" in notes[0]
        and data.assets.index.unique("firm_id").str.startswith("USA").all()
    )


def test_firms_without_industries_give_a_reason(troubled, saved):
    cleaned = replace(troubled.cleaned, firms=troubled.cleaned.firms.assign(industry=None))
    assert "whose industry, or SIC code" in why_not(gathered(troubled, saved, cleaned)[0], OPTIONS)
