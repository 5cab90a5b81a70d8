"""Eight ordinary equations, each with 25 values from 1e-6 of its span to its end that are good to 3e-15."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

import fastscq as fs


def _rotation(t, y):
    a, b, c, d, e = y[0] / 8, y[1] / 8, y[2] / 8, y[3] / 8, y[4] / 8
    return (
        41 * a + 41 * b - 38 * c + 40 * d - 2 * e,
        -79 * a + 81 * b + 2 * c - 2 * e,
        20 * a - 60 * b + 20 * c - 20 * d - 8 * e,
        -22 * a + 58 * b - 24 * c + 20 * d - 4 * e,
        a + b - 2 * c - 4 * d - 2 * e,
    )


def _robertson(t, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return -slow, slow - fast, fast


_SLOPES = {
    "relax": lambda t, y: -10 * y,
    "stiff": lambda t, y: (-50 * y[0], -49 * y[0] - y[1]),
    "riccati": lambda t, y: 1 - y * y,
    "osc": _rotation,
    "multi": lambda t, y: (1 - 4 * y[0] + y[0] ** 2 * y[1], 3 * y[0] - y[0] ** 2 * y[1]),
    "vdp": lambda t, y: (y[1], 10 * (1 - y[0] ** 2) * y[1] - y[0]),
    "rober": _robertson,
    "long": lambda t, y: -y,
}
_compiled = functools.cache(numba.njit)


class Case(NamedTuple):
    f: Callable
    alpha: object
    y0: object
    derivatives: list | None
    t: np.ndarray
    y: np.ndarray

    def solve(self, **options):
        call = {"alpha": self.alpha, "t_span": (0, self.t[-1]), "y0": self.y0, "t_eval": self.t} | options
        return fs.solve_fde(self.f, initial_derivatives=self.derivatives, **call)

    def compiled(self):
        return self._replace(f=_compiled(self.f))

    def error(self, values):
        return np.max(np.abs(values - self.y) / (1 + np.abs(self.y)))

    def loosest_tolerance(self, error):
        """The largest power of ten for rtol = atol that reaches this error."""
        tolerances = 10.0 ** -np.arange(2, 14)
        return next(tol for tol in tolerances.tolist() if self.error(self.solve(rtol=tol, atol=tol).y) <= error)


@functools.cache
def cases():
    found = {}
    for case in json.loads((Path(__file__).parents[1] / "tests" / "data" / "testset.json").read_text()):
        t, derivatives = np.array(case["t"]), None if case["dy0"] is None else [case["dy0"]]
        y = np.reshape(case["y"], (len(t), *np.shape(case["y0"])))
        found[case["name"]] = Case(_SLOPES[case["name"]], case["alpha"], case["y0"], derivatives, t, y)
    return found


def distributed_order(terms=40):
    """The integral of 6 a (1 - a) D^a over 0 < a < 1."""
    nodes, weights = np.polynomial.legendre.leggauss(terms)
    orders = (1 + nodes) / 2
    return fs.MultiTerm(orders, 3 * weights * orders * (1 - orders))
