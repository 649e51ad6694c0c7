from importlib import import_module
from pkgutil import walk_packages

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.extending import is_jitted
from scipy.stats import norm

import cri_lib
from cri_lib._support import vector_math
from cri_lib.merton.pricing import normal_cdf


@given(st.floats(-590, 590))
def test_exp_and_log_match_numpy(x):
    assert vector_math.exp(x) == pytest.approx(np.exp(x), rel=1e-13, abs=0)
    assert vector_math.log(np.exp(x)) == pytest.approx(np.log(np.exp(x)), rel=1e-15, abs=1e-15)


@given(st.floats(-90, 90, width=32))
def test_single_precision_power_of_two(x):
    assert vector_math.exp2_single(np.float32(x)) == pytest.approx(2.0**x, rel=3e-7, abs=0)


def test_normal_cdf_keeps_its_digits_in_the_far_tail():
    points = np.linspace(-35, 9, 500)
    ours = [normal_cdf(x, norm.pdf(x)) for x in points]
    np.testing.assert_allclose(ours, norm.cdf(points), rtol=1e-12)


def test_kernels_that_reorder_arithmetic_have_one_copy_whether_compiled_or_cached():
    modules = [import_module(found.name) for found in walk_packages(cri_lib.__path__, "cri_lib.")]
    kernels = {one for module in modules for one in vars(module).values() if is_jitted(one)}
    options = {
        one.__name__: one.targetoptions for one in kernels if one.targetoptions.get("fastmath")
    }
    assert "estimate_deltas" in options
    assert [
        name for name, own in options.items() if own.get("parallel") or not own.get("forceinline")
    ] == []
