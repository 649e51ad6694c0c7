import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cri_lib import FitWarning, InputError, calibrate, load_model, update_model
from cri_lib.intensity import cumulative
from cri_lib.simulation.known_answer import known_answer_panel
from tests import plain

KNOWN = known_answer_panel(3000, seed=0, horizons=24, cohorts=3)


def fit(panel=KNOWN.panel, events=KNOWN.events, covariates=KNOWN.covariates, **options):
    return calibrate(
        panel, events, covariates, **{"end": KNOWN.end, "horizons": 24, "particles": 100, **options}
    )


@pytest.fixture(scope="module")
def model():
    return fit(nonpositive=["size"])


def test_predict_is_equation_9_in_the_input_order(model):
    rows = KNOWN.panel.sample(5, random_state=0)
    rows.loc[rows.index[2], "dtd"] = np.nan
    beta, beta_bar = (model.coefficients(kind).to_numpy() for kind in ("default", "other_exit"))
    expected = [
        [plain.equation_9(np.append(1, y), beta, beta_bar, 1 / 12, h) for h in (24, 1, 7)]
        for y in rows[KNOWN.covariates].to_numpy()
    ]
    pd.testing.assert_frame_equal(
        model.predict(rows, [24, 1, 7]), pd.DataFrame(expected, rows.index, [24, 1, 7]), rtol=1e-10
    )


def test_a_few_rows_get_the_same_digits_without_compiled_code():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((50, 4))
    design[:3, 1] = np.nan, 1e6, -1e6
    default, other_exit = rng.standard_normal((2, 5, 4))
    horizons = np.arange(1, 6)
    found = np.empty((2, 50, 5))
    given = design, design, default.T.copy(), other_exit.T.copy(), 1.0, horizons, 1e-4
    cumulative._cumulative(np.arange(50), found[0], *given)
    cumulative._cumulative.py_func(np.arange(50), found[1], *given)
    np.testing.assert_array_equal(*found)
    assert np.isnan(found[0, 0]).all() and np.isfinite(found[0, 1:]).all()


@given(st.lists(st.floats(-1e4, 1e4), min_size=3, max_size=3))
def test_pds_are_probabilities_that_rise_past_the_fitted_range(model, values):
    pds = model.predict(pd.DataFrame([values], columns=KNOWN.covariates), range(1, 121)).to_numpy()[
        0
    ]
    assert pds[0] >= 0 and (np.diff(pds) >= 0).all() and pds[-1] <= 1


def test_sign_constraint_holds_against_the_data_and_for_defaults_only():
    flipped = KNOWN.panel.assign(
        size=-KNOWN.panel["size"], profitability=-KNOWN.panel["profitability"]
    )
    model = fit(flipped, nonpositive=["profitability", "size"])
    assert model.coefficients()["profitability"].between(-0.15, 0).all()
    assert model.coefficients("other_exit")["size"].min() > 0


def test_units_of_a_covariate_do_not_matter(model):
    rescaled = KNOWN.panel.assign(dtd=KNOWN.panel["dtd"] * 2.0**30)
    pd.testing.assert_frame_equal(
        fit(rescaled, nonpositive=["size"]).predict(rescaled, 12), model.predict(KNOWN.panel, 12)
    )


def test_nothing_after_the_end_is_used():
    end = pd.Timestamp("2001-12-31")
    later = KNOWN.panel.assign(date=pd.Timestamp("2002-01-31"), dtd=np.inf)
    changed = KNOWN.events.assign(
        type=KNOWN.events["type"].mask(KNOWN.events["date"] > end, "default")
    )
    first, second = fit(end=end), fit(pd.concat([KNOWN.panel, later]), changed, end=end)
    assert first.summary().equals(second.summary())


def test_rows_left_out_are_counted():
    panel = KNOWN.panel.copy()
    panel.loc[:9, "size"] = np.nan
    gone = KNOWN.events.iloc[:1]
    panel = pd.concat(
        [panel, gone[["firm_id", "date"]].assign(dtd=1.0, size=0.0, profitability=0.0)]
    )
    counts = fit(panel, pd.concat([KNOWN.events, gone.assign(firm_id="stranger")])).counts
    assert (
        counts["rows"],
        counts["rows_incomplete"],
        counts["rows_after_exit"],
        counts["events_without_rows"],
    ) == (
        2990,
        10,
        1,
        1,
    )


def test_useless_covariates_are_dropped_with_a_message():
    panel = KNOWN.panel.assign(zero=0.0, twice=2 * KNOWN.panel["dtd"] - 1)
    with pytest.warns(FitWarning) as caught:
        model = fit(panel, covariates=["dtd", "zero", "twice", "size"], nonpositive=["zero"])
    assert model.covariates == ("dtd", "size") and list(model.notes) == [
        str(one.message) for one in caught
    ]
    assert "zero is 0 throughout" in model.notes[0] and "twice is collinear" in model.notes[1]


def with_events(defaults, others):
    by_type = KNOWN.events.groupby("type")
    return pd.concat(
        [by_type.get_group("default").head(defaults), by_type.get_group("other_exit").head(others)]
    )


@pytest.mark.parametrize("defaults", [0, 4])
def test_too_few_defaults_is_an_error(defaults):
    with pytest.raises(InputError, match=f"Too few defaults to fit: {defaults} "):
        fit(events=with_events(defaults, 100))


@pytest.mark.parametrize(
    ("defaults", "others", "message"),
    [
        (12, 100, "Only 12 defaults for 3 covariates"),
        (100, 0, "no other exits"),
        (100, 4, "intercept alone|Only 4 other"),
    ],
)
def test_thin_evidence_is_a_warning(defaults, others, message, tmp_path):
    with pytest.warns(FitWarning, match=message):
        model = fit(events=with_events(defaults, others))
    model.save(tmp_path / "model")
    assert load_model(tmp_path / "model").predict(KNOWN.panel, 24).sum().item() == pytest.approx(
        defaults, rel=0.35
    )


def test_a_covariate_with_no_defaults_behind_it_is_named():
    safe = ~KNOWN.panel["firm_id"].isin(KNOWN.events.query("type == 'default'")["firm_id"]) & (
        KNOWN.panel.index % 9 == 0
    )
    with pytest.warns(
        FitWarning, match="Fewer than 5 defaults among the firms with non-zero dummy"
    ):
        model = fit(KNOWN.panel.assign(dummy=safe), covariates=["dtd", "dummy"])
    assert model.coefficients()["dummy"].max() < 0


def test_with_no_covariates_the_intensity_is_the_default_rate():
    assert fit(covariates=[]).predict(KNOWN.panel, 24).mean().item() == pytest.approx(
        KNOWN.default_frequency()[24], rel=0.03
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": ["dtd", "sise"]}, "no column 'sise'"),
        ({"nonpositive": ["sise"]}, "Did you mean 'size'"),
        ({"periods_per_year": 2}, "Use 12, 4 or 1"),
        ({"particles": 3}, "particles=3"),
        ({"end": "soon"}, "not a date"),
        ({"end": "1990-12-31"}, "no whole period"),
        ({"breaks": [{"date": "2000-01-31"}]}, "breaks.0.covariate"),
        ({"breaks": [{"covariate": "dtd", "date": "soon"}]}, "not a date"),
        ({"breaks": [{"covariate": "intercep", "date": "2000-01-31"}]}, "Did you mean 'intercept'"),
        ({"breaks": [{"covariate": "dtd", "date": "2000-01-31"}] * 2}, "declared twice"),
        ({"nonpositive": ["dtd"], "long_run": ["dtd"]}, "cannot be both"),
        ({"panel": pd.concat([KNOWN.panel, KNOWN.panel[:1]])}, "second row in one period"),
        (
            {"panel": KNOWN.panel.assign(date=pd.Timestamp("2000-01-01"))},
            "row 0, column date.*not a period end",
        ),
        ({"panel": KNOWN.panel.assign(dtd="high")}, "column dtd.*not a number"),
        ({"events": KNOWN.events.assign(type="vanished")}, "not an event type"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**arguments)


@pytest.mark.parametrize("horizons", [[], [0], [1.5], "12"])
def test_bad_horizons_are_refused(model, horizons):
    with pytest.raises(InputError, match="whole numbers"):
        model.predict(KNOWN.panel, horizons)


def test_a_saved_model_is_the_same_model(model, tmp_path):
    model.save(tmp_path / "new folder" / "model.json")
    loaded = load_model(tmp_path / "new folder" / "model.json")
    assert loaded.predict(KNOWN.panel, [1, 99]).equals(model.predict(KNOWN.panel, [1, 99]))
    assert loaded.diagnostics().equals(model.diagnostics()) and (loaded.end, loaded.counts) == (
        model.end,
        model.counts,
    )
    assert loaded.bands().equals(model.bands()) and loaded.tempering_path().equals(
        model.tempering_path()
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "version 5.*Upgrade"),
        (lambda text: text.replace('"curves": "', '"curves": "AAAAAAAA'), "damaged"),
        (lambda text: text.replace('"mixtures": "', '"mixtures": "AAAAAAAAAAAAAAAA'), "damaged"),
        (lambda text: json.dumps({**json.loads(text), "covariates": ["dtd"]}), "differ in number"),
        (lambda text: "[]", "not a cri-model file"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(model, tmp_path, damage, message):
    model.save(path := tmp_path / "model.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        load_model(path)


def test_a_model_of_format_1_opens(tmp_path):
    path = Path(__file__).with_name("model_format_1.json")
    stored, model = json.loads(path.read_text()), load_model(path)

    def mean_curves(posterior):
        each = [
            [
                plain.nelson_siegel(np.arange(12) / 12, level, start, tail - start, np.exp(log_d))
                for level, start, tail, log_d in particle
            ]
            for particle in posterior["parameters"]
        ]
        return np.average(each, axis=0, weights=posterior["weights"]).T

    expected = plain.equation_9(
        np.array([1, 2.0]), *map(mean_curves, stored["intensities"].values()), 1 / 12, 12
    )
    assert model.predict(pd.DataFrame({"dtd": [2.0]}), 12).iloc[0, 0] == pytest.approx(
        expected, rel=1e-9
    )
    with pytest.raises(InputError, match="no intervals"):
        model.bands()
    model.save(tmp_path / "again.json")
    assert load_model(tmp_path / "again.json").summary().equals(model.summary())
    with pytest.warns(FitWarning, match="fitted afresh"):
        assert len(update_model(model, KNOWN.panel, KNOWN.events, end=KNOWN.end).intervals()) == 7


def test_a_model_of_format_3_keeps_the_bands_that_it_was_released_with(tmp_path):
    model = load_model(Path(__file__).with_name("model_format_3.json"))
    released = pd.read_csv(Path(__file__).with_name("model_format_3_bands.csv"), index_col=[0, 1])
    model.save(tmp_path / "again.json")
    for one in (model, load_model(tmp_path / "again.json")):
        np.testing.assert_allclose(one.bands(), released, rtol=1e-9)
        assert (one.tempering_path()["particles"] == 50).all()
    with pytest.raises(InputError, match="without a sandwich"):
        model.bands(method="sandwich")


def test_format_1_padded_a_lone_intercept_with_zero_curves(tmp_path):
    stored = json.loads(Path(__file__).with_name("model_format_1.json").read_text())
    for particle in stored["intensities"]["other_exit"]["parameters"]:
        particle[1] = [0.0] * 4
    (tmp_path / "model.json").write_text(json.dumps(stored))
    model = load_model(tmp_path / "model.json")
    assert (model.coefficients("other_exit")["dtd"] == 0).all() and len(model.summary()) == 4
