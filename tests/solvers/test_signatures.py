"""A function with the wrong parameters is named, with the call that it must take."""

import functools

import numba
import numpy as np
import pytest

import fastscq as fs

SPACE = fs.FEM1D([0, 0.5, 1])


def _ordinary(**changes):
    return fs.solve_fde(**{"f": lambda t, y: -y, "alpha": 0.5, "t_span": (0, 1), "y0": 1.0} | changes)


def _diffusion(**changes):
    return fs.solve_diffusion(**{"space": SPACE, "alpha": 0.5, "t_span": (0, 1), "u0": 1.0} | changes)


def _volterra(g):
    return fs.solve_volterra(lambda t, y: -y, g, 0.5, (0, 1))


@pytest.mark.parametrize(
    ("call", "changes", "message"),
    [
        (_diffusion, {"nonlinear": lambda u, t: u}, r"nonlinear is called as nonlinear\(u\).*are \(u, t\)"),
        (_diffusion, {"nonlinear": numba.njit(lambda u, t: u), "steps": 9}, r"nonlinear\(u\)"),
        (_diffusion, {"mobility": lambda u, x: u}, r"mobility\(u\)"),
        (_diffusion, {"source": lambda t: t}, r"source\(x, t\)"),
        (_diffusion, {"u0": lambda x, t: x}, "u0 is called as a function of x"),
        (_ordinary, {"f": lambda y: -y}, r"f\(t, y, \*args\), with 2"),
        (_ordinary, {"f": functools.partial(lambda t, y, a, b: -y, b=1)}, r"f\(t, y, \*args\)"),
        (_ordinary, {"args": (1.0,)}, "with 3 arguments"),
        (_ordinary, {"delays": [1]}, r"f\(t, y, lagged, \*args\)"),
        (_ordinary, {"jac": lambda y: -1}, r"jac\(t, y, \*args\)"),
        (_ordinary, {"alpha": lambda t, y: 0.5}, r"alpha\(t\)"),
        (_ordinary, {"events": lambda y: y}, r"condition of events\[0\]"),
        (_ordinary, {"events": fs.Event(lambda t, y: y, reset=lambda y: y)}, r"reset of events\[0\]"),
        (_ordinary, {"f": lambda t, y, lagged: -y, "delays": [1], "past": lambda: 1}, r"past\(t\)"),
        (_volterra, {"g": lambda t, y: 1}, r"g\(t\)"),
        (fs.Dirichlet, {"value": lambda x, t: 1}, r"value\(t\)"),
    ],
)
def test_wrong_parameters_are_named(call, changes, message):
    with pytest.raises(TypeError, match=message):
        call(**changes)


def test_defaults_stars_and_wrappers_are_accepted():
    @functools.wraps(lambda y: y)
    def wrapped(t, y, scale=1.0):
        return -scale * y

    for f in (wrapped, lambda *given: -given[1], functools.partial(wrapped, scale=1.0)):
        assert np.array_equal(_ordinary(f=f).y, _ordinary().y)
