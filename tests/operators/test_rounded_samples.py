import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma

import fastscq as fs

T = np.linspace(0, 1, 10_001)
GRADED = np.r_[0, np.geomspace(1e-30, 1, 2000)]


@pytest.mark.parametrize(
    "store",
    [
        lambda f: f.astype(np.float32),
        lambda f: f.astype(np.float16),
        lambda f: (1j * f).astype(np.complex64),
        lambda f: list(f.astype(np.float32)),
        lambda f: list(f.astype(np.float16)),
        lambda f: f.astype(np.float32).tolist(),
        lambda f: pd.Series(f, dtype="Float32"),
        lambda f: pd.DataFrame({"fine": f, "coarse": f.astype(np.float32)}),
    ],
)
@pytest.mark.parametrize("h", [T, T[1]], ids=["times", "spacing"])
def test_short_floats_warn_however_they_come(store, h):
    for kind in ("caputo", "riemann-liouville"):
        with pytest.warns(fs.AccuracyWarning, match="fewer samples.*float64"):
            fs.derivative(store(T**2), 2, h, kind=kind)


def test_the_remedies_for_short_floats_work():
    np.testing.assert_allclose(fs.derivative(T**2, 2, T), 2, rtol=1e-6, atol=0)
    np.testing.assert_allclose(fs.derivative((T**2).astype(np.float32)[::100], 2, T[::100]), 2, rtol=3e-3, atol=0)


@pytest.mark.parametrize(
    ("f", "alpha", "h"),
    [
        ((300 + 0.01 * np.sin(10 * T)).astype(np.float32), 0.9, T),
        (np.exp(-50 * T).astype(np.float32), 3, T),
        ((T + T**0.1).astype(np.float32), 1.9, T),
        (np.sin(100 * T.astype(np.float32)), 2.6, T[1]),
        (np.sin(1.7e9 + 10 * T - 1.7e9), 2, 1.7e9 + 10 * T),
        ((33 + T[::20]).astype(np.float16), 0.125, T[::20]),
        (np.exp(-GRADED), 0.9, GRADED),
        (1 + np.sqrt(GRADED), 0.5, GRADED),
        (np.exp(T**3).astype(np.float32), 0.9, T**3),
        (np.array([1, 2, 2, 3], np.float32) / 3, 1, [1, 2, 2 + 1e-9, 3]),
    ],
)
def test_a_swamped_derivative_warns(f, alpha, h):
    with pytest.warns(fs.AccuracyWarning, match="magnifies the rounding"):
        fs.derivative(np.stack([0 * f, f]), alpha, h, axis=1)


def test_the_remedies_for_a_graded_mesh_work():
    fewer = GRADED[(GRADED == 0) | (GRADED > 1e-10)]
    for t, f in ((fewer, np.exp(-fewer)), (GRADED, np.expm1(-GRADED))):
        exact = -sum((-t) ** k * t**0.1 / gamma(k + 1.1) for k in range(20))
        np.testing.assert_allclose(fs.derivative(f, 0.9, t), exact, rtol=2e-2, atol=0)


@pytest.mark.parametrize(
    ("f", "alpha", "h", "exact"),
    [
        ((T**2).astype(np.float32), 1, T, 2 * T),
        (np.arange(4000, dtype=np.float32) ** 2, 2, 1.0, 2),
        (1 + 0.3 * T, 2, T, 0),
        (np.full(10_001, 0.1, np.float32), 2, T, 0),
        (1 + GRADED, 0.5, GRADED, GRADED**0.5 / gamma(1.5)),
        (1 + GRADED**2, 0.9, GRADED, 2 * GRADED**1.1 / gamma(2.1)),
        (GRADED.astype(np.float32), 0.9, GRADED, GRADED**0.1 / gamma(1.1)),
    ],
)
def test_a_sound_derivative_is_silent(f, alpha, h, exact):
    np.testing.assert_allclose(fs.derivative(f, alpha, h), exact, rtol=2e-2, atol=1e-6)


def test_rough_short_floats_and_integrals_are_silent():
    noise = np.random.default_rng(0).normal(size=10_001)
    for f in (noise.astype(np.float16), (1.1 + (T > 0.3)).astype(np.float32)):
        assert np.array_equal(fs.derivative(f, 2, T), fs.derivative(f.astype(float), 2, T))
    np.testing.assert_allclose(fs.integral((1 + T).astype(np.float16), 1, T), T + T**2 / 2, rtol=1e-3, atol=0)


@given(
    st.sampled_from([np.float16, np.float32]), st.floats(0.1, 2), st.integers(5, 13), st.floats(0, 100), st.booleans()
)
def test_a_warning_comes_where_the_result_is_wrong_and_only_there(dtype, alpha, bits, offset, is_graded):
    t = np.linspace(0, 1, 2**bits + 2)
    if is_graded:
        t, alpha = t**2, alpha / 2
    power = np.ceil(alpha)
    exact = gamma(power + 1) / gamma(power + 1 - alpha) * t ** (power - alpha)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fs.derivative((offset + t**power).astype(dtype), alpha, t)
    error = np.abs(found - exact)[1:].max() / exact.max()
    if caught:
        assert error > 0.003
    else:
        assert error < 0.06
