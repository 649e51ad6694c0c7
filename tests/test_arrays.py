import numpy as np
import pytest

from cri_lib._support.arrays import month_number


@pytest.mark.parametrize("unit", ["D", "s", "us", "ns"])
@pytest.mark.parametrize("first", ["1965-01-31", "1700-02-28", "NaT"])
def test_the_months_of_many_dates_are_those_of_numpys_calendar(unit, first):
    seconds = np.random.default_rng(0).integers(-(10**8), 10**9, 50_000)
    dates = seconds.astype("datetime64[s]").astype(f"datetime64[{unit}]")
    dates[0] = first
    np.testing.assert_array_equal(month_number(dates), dates.astype("datetime64[M]").view(np.int64))
