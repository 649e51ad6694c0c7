import numpy as np
import pytest

from cri_lib import calibrate
from cri_lib.intensity.smc import quadratic_sampler, subsample
from cri_lib.simulation.moving_panel import moving_panel

pytestmark = pytest.mark.filterwarnings("ignore::cri_lib.CriWarning")


@pytest.fixture
def fit(monkeypatch):
    """Fit the default intensity, with the estimate in use although the sample is small."""
    monkeypatch.setattr(subsample, "_LEAST_WORK", 0)
    data = moving_panel(400, 100, 4, seed=0, default_rate=0.05)
    defaults = data.events.query("type == 'default'")

    def pds(**options):
        options |= {"end": data.end, "horizons": 24, "particles": 200}
        return calibrate(data.panel, defaults, data.covariates, **options).predict(data.panel, 12)

    return pds


@pytest.mark.parametrize("breaks", [[], [{"covariate": "x1", "date": "1994-06-30"}]])
def test_the_estimated_gaps_are_the_exact_ones_for_every_particle(fit, monkeypatch, breaks):
    found = []

    def beside_the_exact(risk, expansion, exact, values):
        gaps = subsample.gap_estimator(risk, expansion, exact, values)
        found.append((gaps(values), exact(values) - expansion.total()(values)))
        return gaps

    monkeypatch.setattr(quadratic_sampler, "gap_estimator", beside_the_exact)
    fit(breaks=breaks)
    ((estimated, exact),) = found
    assert np.std(estimated - exact) < min(subsample.TOLERANCE, exact.std() / 3)


def test_an_estimate_that_fails_its_check_gives_way_to_the_exact_likelihood(fit, monkeypatch):
    estimated = fit()
    monkeypatch.setattr(subsample, "TOLERANCE", 0)
    refused = fit()
    monkeypatch.setattr(subsample, "_LEAST_WORK", np.inf)
    assert refused.equals(fit()) and not refused.equals(estimated)
    np.testing.assert_allclose(estimated, refused, rtol=0.002)
