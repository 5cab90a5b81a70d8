"""Pulses, jumps and fast transients in a source or in boundary data, against superposed closed forms."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from modes import Modes
from references import assert_order
from scipy.special import gamma

import fastscq as fs

NODES = np.linspace(0, 1, 9)
STEPS = 400
WAYS = ["source", "separable", "flux", "value"]
SCHEMES = [fs.BDF(2), fs.BDF(3), fs.BDF(4), fs.NewtonGregory(2, 0.2), fs.NewtonGregory(3, -0.2)]


def _solved(way, alpha, signal, end, times, **options):
    """The free unknowns at these times, and their exact response to a unit step."""
    left = {"flux": fs.Neumann(signal), "value": fs.Dirichlet(signal)}.get(way, fs.Neumann())
    space = fs.FEM1D(NODES, diffusivity=end**-alpha, left=left)
    source = {"source": lambda x, t: x * signal(t), "separable": fs.Separable((lambda x: x, signal))}.get(way)
    modes = Modes(space, slice(way == "value", -1))

    def response(t):
        if way == "value":
            return modes.after_value(alpha, 0, t)
        return modes.after_load(alpha, np.eye(len(NODES))[0] if way == "flux" else space.mass @ NODES, t)

    solution = fs.solve_diffusion(space, alpha, (0, end), 0.0, source=source, t_eval=times, **options)
    return solution.y[:, modes.free], response


ORDERS, ENDS = st.sampled_from([0.2, 0.5, 0.8, 0.95, 1.0]), st.sampled_from([1e-6, 1.0, 86400.0])


@given(st.sampled_from(WAYS), st.sampled_from(SCHEMES), ORDERS, ENDS, st.floats(0, 3), st.floats(0.25, 3))
@example("source", fs.BDF(2), 0.5, 1.0, 0.0, 1e-4)
def test_a_pulse_in_the_first_steps_leaves_the_right_tail(way, scheme, alpha, end, start, length):
    on, off, times = start * end / STEPS, (start + length) * end / STEPS, end * np.array([0.5, 1])
    found, response = _solved(way, alpha, lambda t: float(on < t < off), end, times, steps=STEPS, scheme=scheme)
    exact = response(times - on) - response(times - off)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-3 * np.abs(exact).max())


@given(st.sampled_from(WAYS[:3]), st.sampled_from(SCHEMES), ORDERS, ENDS, st.floats(-5, 0.3))
def test_a_fast_transient_leaves_the_right_tail(way, scheme, alpha, end, decades):
    lifetime, times = 10**decades * end / STEPS, end * np.array([0.5, 1])
    found, response = _solved(way, alpha, lambda t: np.exp(-t / lifetime), end, times, steps=STEPS, scheme=scheme)
    delays, weights = np.polynomial.laguerre.laggauss(12)
    exact = sum(w * (response(times) - response(times - s * lifetime)) for s, w in zip(delays, weights, strict=True))
    np.testing.assert_allclose(found, exact, rtol=0, atol=2e-3 * np.abs(exact).max())


@given(st.sampled_from(WAYS), st.sampled_from(SCHEMES), ORDERS, st.integers(0, 2**32))
def test_jumps_anywhere_err_by_no_more_than_a_step_moves_them(way, scheme, alpha, seed):
    random, times = np.random.default_rng(seed), np.array([0.7, 1])
    edges, heights = 10 ** random.uniform(-3.5, -0.5, 6), random.normal(size=6)
    found, response = _solved(way, alpha, lambda t: heights @ (t > edges), 1.0, times, steps=STEPS, scheme=scheme)
    exact = sum(height * response(times - edge) for edge, height in zip(edges, heights, strict=True))
    one_step = sum(
        abs(height) * np.abs(response(times - edge) - response(times - edge - 1 / STEPS)).max()
        for edge, height in zip(edges, heights, strict=True)
    )
    np.testing.assert_allclose(found, exact, rtol=0, atol=one_step)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("scheme", SCHEMES[:3], ids=repr)
@pytest.mark.parametrize("start", [2.5, 9.3, 13.5, 14.5, 15.5, 17.5])
def test_nothing_moves_before_the_forcing_starts(way, scheme, start):
    times = np.arange(np.ceil(start)) / STEPS
    found, _ = _solved(way, 0.2, lambda t: float(t > start / STEPS), 1.0, times, steps=STEPS, scheme=scheme)
    np.testing.assert_allclose(found, 0, rtol=0, atol=1e-12)


def test_a_source_that_is_switched_on_just_after_t0_keeps_the_order():
    def error(steps):
        found, response = _solved("source", 0.5, lambda t: float(t > 0), 1.0, [1.0], steps=steps)
        return np.abs(found - response(np.ones(1))).max()

    assert_order([error(steps) for steps in (100, 200, 400)], 2, 1e-6)


def test_more_steps_are_never_much_worse():
    delays, weights = np.polynomial.laguerre.laggauss(12)
    errors, times = [], np.array([0.5, 0.75, 1])
    for steps in 2 ** np.arange(6, 14):
        found, response = _solved("flux", 0.8, lambda t: np.exp(-t / 2e-3), 1.0, times, steps=steps)
        exact = response(times) - sum(w * response(times - 2e-3 * s) for s, w in zip(delays, weights, strict=True))
        errors.append(np.abs(found - exact).max() / np.abs(exact).max())
    assert np.all(np.array(errors[1:]) < 5 * np.array(errors[:-1])), errors
    assert errors[-1] < 1e-4


def test_a_power_of_t_needs_no_exponents_to_be_close():
    def source(t):
        return gamma(1.8) / gamma(1.3) * t**0.3 + t**0.8

    end = fs.solve_diffusion(fs.Matrices([[1.0]], [[1.0]]), 0.5, (0, 1), 0.0, source=source, steps=1000).y[-1, 0]
    assert end == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("nonlinear", [None, np.zeros_like])
def test_a_steady_state_stays_one(nonlinear):
    space = fs.FEM1D(NODES, 2, left=fs.Dirichlet(lambda t: 1.0), right=fs.Neumann(lambda t: -2.0))
    solution = fs.solve_diffusion(
        space, 0.5, (0, 1), lambda x: 1 - x * x, source=lambda x, t: 2.0, nonlinear=nonlinear, steps=50
    )
    np.testing.assert_allclose(solution.y - solution.y[0], 0, rtol=0, atol=1e-13)
