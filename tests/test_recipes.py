"""The functions that the manual's recipes define, against answers of their own."""

import contextlib
import functools
import tempfile
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from references import ROOT, assert_order, python_blocks, run_examples
from scipy.special import binom, gamma

import fastscq as fs


@functools.cache
def recipe(page, function):
    """The page's imports, and the example that defines this function."""
    imports, *blocks = python_blocks((ROOT / "docs" / page).read_text())
    (own,) = (block for block in blocks if f"def {function}(" in block)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return SimpleNamespace(**run_examples(page, [imports, own]))


@pytest.mark.parametrize("order", [0.51, 0.6, 0.9, 1.0])
def test_the_noises_weights_are_the_kernels_means(order):
    weights = recipe("recipes-signals.md", "simulate").mean_rule(order).weights(10**4)
    means = np.diff(np.arange(10**4 + 1.0) ** order) / gamma(1 + order)
    np.testing.assert_allclose(weights[:15], means[:15], rtol=1e-12, atol=0)
    np.testing.assert_allclose(weights, means, rtol=7e-3, atol=0)
    variances = np.arange(1, 10**4 + 1) ** (2 * order - 1) / ((2 * order - 1) * gamma(order) ** 2)
    np.testing.assert_allclose(np.cumsum(weights**2) + variances[0] - means[0] ** 2, variances, rtol=1e-3, atol=0)


def _ends(drift, volatility, order, x0, end, steps, batches):
    simulate, random = recipe("recipes-signals.md", "simulate").simulate, np.random.default_rng(1)
    return np.concatenate([simulate(drift, volatility, order, x0, end, steps, 10**4, random) for _ in range(batches)])


def test_the_variance_of_sampled_paths():
    own = recipe("recipes-signals.md", "simulate")
    ends = _ends(own.zero, own.one, 0.6, 0.0, 3.0, 50, 100)
    assert ends.var() == pytest.approx(3**0.2 / (0.2 * gamma(0.6) ** 2), rel=5e-3)


def test_noise_that_depends_on_the_state():
    """The second moment solves a Volterra equation with the square of the kernel. A drift moves the mean alone."""
    zero, share = recipe("recipes-signals.md", "simulate").zero, numba.njit(lambda x: 0.4 * x)
    moment = mittag_leffler(0.16 * gamma(0.6) / gamma(0.8) ** 2, 0.6, 1).real
    assert np.mean(_ends(zero, share, 0.8, 1.0, 1.0, 200, 40) ** 2) == pytest.approx(moment, rel=5e-3)
    mean = mittag_leffler(0.4, 0.8, 1).real
    assert np.mean(_ends(share, share, 0.8, 1.0, 1.0, 200, 20)) == pytest.approx(mean, rel=5e-3)


@pytest.mark.parametrize("beta", [1.2, 1.8])
def test_riesz_diffusion_is_of_second_order_on_a_smooth_solution(beta):
    """u = (1 + t) x^4 (1 - x)^4."""

    def from_the_left(x):
        return sum((-1) ** k * binom(4, k) * gamma(5 + k) / gamma(5 + k - beta) * x ** (4 + k - beta) for k in range(5))

    def error(size):
        x = np.arange(1, size) / size
        shape, loss = (x * (1 - x)) ** 4, (from_the_left(x) + from_the_left(1 - x)) / (2 * np.cos(np.pi * beta / 2))
        source = fs.Separable((shape, lambda t: t**0.3 / gamma(1.3)), (loss, lambda t: 1 + t))
        space = fs.Matrices(np.eye(size - 1), recipe("recipes-space.md", "riesz").riesz(beta, size - 1))
        found = fs.solve_diffusion(space, 0.7, (0, 1), shape, source=source, t_eval=[1], atol=1e-13).y[0]
        return np.abs(found - 2 * shape).max()

    assert_order([error(size) for size in (64, 128, 256)], 2, 1e-6)


def test_the_boundary_lowers_the_order_of_riesz_diffusion():
    errors = []
    for size in (100, 200, 400):
        x = np.arange(1, size) / size
        steady = np.linalg.solve(recipe("recipes-space.md", "riesz").riesz(1.2, size - 1), np.ones(size - 1))
        errors.append(np.abs(steady - (x * (1 - x)) ** 0.6 / gamma(2.2))[[0, size // 2 - 1]])
    assert_order(np.array(errors)[:, 0], 0.6, 2e-3)
    assert_order(np.array(errors)[:, 1], 1, 5e-4)


def test_a_small_wave_of_two_species_grows_as_its_linear_theory_says():
    own, angle = recipe("recipes-space.md", "grow"), 2 * np.pi * 5 / 200
    wave, square = 1e-4 * np.cos(angle * np.arange(200) + 1), 6e4 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    rates, vectors = np.linalg.eig(np.array([[0.8, 1], [-1.8, -1]]) - square * np.diag([1e-3, 0.02]))
    sizes = vectors @ (mittag_leffler(rates * 5**0.9 + 0j, 0.9, 1) * np.linalg.solve(vectors, [1, 0]))
    found = own.grow([1 + wave, 0.9 + 0 * wave], [5.0])[0] - [[1], [0.9]]
    np.testing.assert_allclose(found @ wave / (wave @ wave), sizes.real, rtol=1e-4, atol=0)


@pytest.mark.parametrize("beta", [0.1, 0.5, 0.9])
def test_a_riemann_liouville_term(beta):
    found = recipe("recipes.md", "with_term").with_term(lambda t, y: 1.0, beta, 2.0, 3.0, 2).y[-1]
    z = -2 * 2 ** (1 - beta)
    exact = 3 * mittag_leffler(z, 1 - beta, 1) + 2 * mittag_leffler(z, 1 - beta, 2)
    assert found == pytest.approx(exact.real, rel=1e-6)


def test_the_lyapunov_exponents_of_the_classical_lorenz_system():
    def f(t, y):
        return 10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]

    def jac(t, y):
        return np.array([[-10, 10, 0], [28 - y[2], -1, -y[0]], [y[1], y[0], -8 / 3]])

    found = recipe("recipes.md", "exponents").exponents(f, jac, 1, [-5.8, -9.5, 16], 0.5, 200)
    np.testing.assert_allclose(found, [0.906, 0, -14.572], rtol=0, atol=0.1)
    assert found.sum() == pytest.approx(-41 / 3, rel=1e-5)
