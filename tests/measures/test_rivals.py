import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from cri_lib.measures.grades import calibration_by_grade, rejected_grades
from cri_lib.measures.refits import best_covariate
from cri_lib.measures.walk_forward import compared

CUT = pd.Timestamp("2016-12-31")


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(0)
    safety, noise = rng.standard_normal((2, 3000))
    pds = 1 / (1 + np.exp(3 + 1.5 * safety))
    rows = pd.DataFrame(
        {"firm_id": np.arange(3000).astype(str), "date": pd.Timestamp("2015-12-31"), "pd_12m": pds}
    )
    return rows.assign(safety=safety, noise=noise, default_12m=1.0 * (rng.random(3000) < pds))


def test_the_best_covariate_is_chosen_on_the_past_and_points_toward_risk(firms):
    events = firms.query("default_12m == 1").assign(date=pd.Timestamp("2016-06-30"), type="default")
    # Noise foretells the later defaults perfectly, but the cut-off comes before them.
    later = firms.query("default_12m == 0 and noise > 0").assign(
        date=pd.Timestamp("2017-06-30"), type="default"
    )
    new = pd.DataFrame({"safety": [-1, 0, 1, np.nan], "noise": 0.0})
    found = best_covariate(firms, pd.concat([events, later]), CUT, ["noise", "safety"], new)
    assert set(found["covariate"]) == {"safety"}
    np.testing.assert_allclose(
        found["best_covariate"], [*((firms["safety"] > x).mean() for x in (-1, 0, 1)), np.nan]
    )


def test_paired_intervals_are_those_of_a_plain_bootstrap(firms):
    rows = firms.assign(
        other_form=firms["pd_12m"] / 4,
        best_covariate=firms.eval("0.3 * noise - safety"),
        covariate="x",
    )
    table = compared(rows, seed=0).set_index("score")

    def gain(some):
        ours, theirs = (
            roc_auc_score(some["default_12m"], some[name]) for name in ("pd_12m", "best_covariate")
        )
        return 2 * (theirs - ours)

    plain = np.quantile(
        [gain(rows.sample(frac=1, replace=True, random_state=n)) for n in range(150)],
        [0.025, 0.975],
    )
    assert table.loc["best_covariate", "gain"] == pytest.approx(gain(rows))
    np.testing.assert_allclose(
        table.loc["best_covariate", ["lower", "upper"]].astype(float), plain, atol=0.005
    )
    # The same ranking at a quarter of the level gains nothing, and fails its grades.
    assert table.loc["other_form", ["gain", "lower", "upper"]].eq(0).all()
    assert table.loc["other_form", "rejected_grades"] and not table.loc["pd_12m", "rejected_grades"]


def test_true_pds_seldom_have_a_grade_rejected(firms):
    pds, rng = firms["pd_12m"].to_numpy(), np.random.default_rng(1)
    rejections = [
        bool(rejected_grades(calibration_by_grade(pds, rng.random(len(pds)) < pds)))
        for _ in range(100)
    ]
    assert np.mean(rejections) < 0.12
