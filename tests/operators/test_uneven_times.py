import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from piecewise import MESHES, direct
from references import assert_order, mittag_leffler
from scipy.special import gamma

import fastscq as fs

each_operator = pytest.mark.parametrize("operator", [fs.integral, fs.derivative])


def _apply(f, alpha, times, **options):
    return (fs.integral if alpha > 0 else fs.derivative)(f, abs(alpha), times, **options)


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("alpha", [-1, -0.999999, -0.5, -1e-7, 1e-7, 0.3, 0.999999, 1, 1.000001, 1.5, 2, 3.7, 8.5])
def test_the_result_is_the_direct_formula(mesh, alpha):
    times = MESHES[mesh]
    noise, pulse = np.random.default_rng(1).normal(size=len(times)), 1.0 * (np.arange(len(times)) == 3)
    entries = [*range(1, 8), *range(8, len(times), 7), len(times) - 1]
    for f in (noise, pulse):
        exact, size = direct(f, times, alpha, entries)
        for tol in (1e-4, 1e-12):
            assert np.all(np.abs(_apply(f, alpha, times, tol=tol)[entries] - exact) <= 2 * tol * size)


@given(st.integers(0, 2**32), st.floats(-1, 3).filter(lambda alpha: abs(alpha) > 1e-9), st.floats(-13, -2))
def test_rough_data_on_any_mesh_at_any_scale(seed, alpha, log_tol):
    random, tol = np.random.default_rng(seed), 10**log_tol
    times = np.cumsum(10 ** random.uniform(-random.uniform(1, 12), 0, 30)) * 10 ** random.uniform(-20, 20)
    f = random.normal(size=30) * 10 ** random.uniform(-8, 8, 30) * (random.random(30) < 0.6)
    exact, size = direct(f, times, alpha, range(1, 30))
    assert np.all(np.abs(_apply(f, alpha, times, tol=tol)[1:] - exact) <= 2 * tol * size)


@pytest.mark.parametrize("alpha", [-0.5, 0.02, 0.9, 1, 1.5])
def test_rounding_does_not_build_up_over_a_million_steps(alpha):
    times = np.r_[np.arange(10**6) * 2.0**-20, 1 + np.arange(1000)]
    exact = 0.1 * times[1:] ** (1 + alpha) / gamma(2 + alpha)
    np.testing.assert_allclose(_apply(times / 8, alpha, times)[1:] * 0.8, exact, rtol=1e-12, atol=0)
    if alpha > 0:
        constant = fs.integral(np.full(len(times), 0.1), alpha, times)
        np.testing.assert_allclose(constant, 0.1 * times**alpha / gamma(1 + alpha), rtol=1e-12, atol=0)


@pytest.mark.parametrize(("alpha", "order"), [(0.4, 2), (1.6, 2), (-0.6, 1.4)])
def test_smooth_data_converges_at_the_formulas_order(alpha, order):
    exact = mittag_leffler(1, 1.0, alpha + 1 + (alpha < 0))
    meshes = [np.linspace(0, 1, n + 1) ** 2 for n in (1000, 2000)]
    assert_order([abs(_apply(np.exp(t), alpha, t)[-1] - exact) for t in meshes], order, 2 * 1000.0**-order)


@pytest.mark.parametrize("alpha", [0.6, -0.6, 2.5])
def test_complex_series_along_any_axis_are_each_their_own(alpha):
    times, random = MESHES["jittered"], np.random.default_rng(2)
    f = random.normal(size=(2, 70, 150)) + 1j * random.normal(size=(2, 70, 150))
    found = _apply(f, alpha, pd.Series(times, index=np.arange(70)[::-1]), axis=1)
    assert np.array_equal(found[1, :, 7].imag, _apply(f[1, :, 7].imag, alpha, times.tolist()))


def test_riemann_liouville_keeps_the_constant():
    times = MESHES["jittered"]
    since = times[1:] - times[0]
    found = fs.derivative(3 - 2 * (times - times[0]), 0.4, times, kind="riemann-liouville")
    exact = 3 * since**-0.4 / gamma(0.6) - 2 * since**0.6 / gamma(1.6)
    assert found[0] == np.inf
    np.testing.assert_allclose(found[1:], exact, rtol=0, atol=1e-11)
    assert fs.derivative([1, 3, 4], 1, [0, 1, 3], kind="riemann-liouville").tolist() == [2, 2, 0.5]
    assert fs.derivative([1, 3, 4], 0, [0, 1, 3]).tolist() == [1, 3, 4]


@each_operator
@pytest.mark.parametrize(
    "times",
    [
        np.linspace(-3, 96.9, 1000),
        np.cumsum(np.full(1000, 0.1)),
        1.7e9 + np.arange(1000) / 10,
        np.arange(1000, dtype=np.float32) / 10,
    ],
)
def test_times_that_are_equal_to_rounding_go_to_the_scheme(operator, times):
    f, spacing = np.cos(np.arange(1000)), (float(times[-1]) - float(times[0])) / 999
    assert np.array_equal(operator(f, 1.5, times, scheme=fs.BDF(3)), operator(f, 1.5, spacing, scheme=fs.BDF(3)))


def test_times_that_are_only_nearly_equal_are_taken_as_they_are():
    drifting = 2.0**30 + np.cumsum(np.repeat([2.0**-10, 2.0**-10 + 2.0**-21], 500))
    nanoseconds = 1_700_000_000 * 10**9 + np.cumsum(np.tile([1000, 1001, 1017], 300))
    for times in (drifting, nanoseconds, np.arange(1000) + 1e-9 * (np.arange(1000) == 500)):
        since = (times - times[0]).astype(float)
        np.testing.assert_allclose(fs.integral(np.ones(len(times)), 1, times), since, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": [0, 2, 1, 3]}, "1 at index 2 follows 2"),
        ({"h": np.array([5, 2, 6, 7], np.uint8)}, "2 at index 1 follows 5"),
        ({"h": [0.0, 1.0, 3.0, 3.0]}, "3.0 at index 3 follows 3.0"),
        ({"h": [0, 1, np.nan, 3]}, "nan at index 2"),
        ({"h": [1, 2, 1]}, "each of the 4 samples"),
        ({"h": [0, 1e-300, 1, 2]}, "up to index 1"),
        ({"h": [-1e308, 0, 1, 1e308]}, "rescale"),
        ({"f": [0, 1, np.inf, 3]}, "inf at index 2"),
        ({"alpha": 1.5}, "at most 1.*Resample"),
        ({"alpha": 0.5 + 1j}, "must be real"),
        ({"scheme": fs.BDF(3)}, "leave scheme out"),
        ({"correction": [0.5]}, "leave correction out"),
        ({"method": "fft"}, "leave method out"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fs.derivative(**{"f": [1, 2, 4, 8], "alpha": 0.5, "h": [0, 1, 3, 4]} | changes)


DATES = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "h",
    [
        np.timedelta64(1, "D"),
        np.timedelta64(86400 * 10**9, "ns"),
        np.array(np.timedelta64(5, "ns")),
        datetime.timedelta(days=1),
        pd.Timedelta(days=1),
        DATES,
        DATES.to_numpy(),
        DATES - DATES[0],
        pd.Series(DATES.tz_localize("UTC")),
        [day.date() for day in DATES],
        [0.0, 1.5, np.timedelta64(2, "s")],
    ],
)
def test_dates_and_durations_are_shown_their_conversion(h):
    with pytest.raises(TypeError, match=r"h must be in plain numbers.* / np.timedelta64\(1, 's'\)"):
        fs.integral([1, 2, 3], 0.5, h)
