"""asv: equal steps for ordinary equations, and the work that the comparison times too."""

import itertools
import os
import tempfile

import numba
import numpy as np
import scipy.sparse

import fastscq as fs

from .workloads import compiled_decay, riccati, run_python

# By name: f, the end of the span, and y0. The first two take starting weights, and the others a refined start.
SHORT_SOLVES = {
    "decay": (compiled_decay, 1, 1.0),
    "riccati": (riccati, 1, 0.0),
    "long riccati": (riccati, 10, 0.0),
    "stiff decay": (compiled_decay, 1e4, 1.0),
}
FIRST_CALLS = {
    "scalar": "fs.solve_fde(lambda t, y: -y, 0.5, (0, 1), 1.0, steps=1000)",
    "list": "fs.solve_fde(numba.njit(lambda t, y: [y[1], -y[0]]), 0.5, (0, 1), [1.0, 0.0], steps=10**5)",
    "volterra": "fs.solve_volterra(lambda t, y: [y[1], -y[0]], lambda t: [1, t], 0.5, (0, 1), steps=1000)",
}
_new_orders = (0.5 + 1e-6 * k for k in itertools.count(1))


def solve_short(name, has_new_order=False):
    f, end, y0 = SHORT_SOLVES[name]
    return fs.solve_fde(f, next(_new_orders) if has_new_order else 0.5, (0, end), y0, steps=200)


@numba.njit
def lorenz(t, y):
    return 10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]


def solve_lorenz(steps):
    return fs.solve_fde(lorenz, 0.995, (0, steps * 1000 / 2**20), [1.0, 1.0, 1.0], steps=steps)


def solve_lines(size, steps=500):
    """D^0.7 u = u_xx + u - u^3 by differences."""
    scale = (size + 1.0) ** 2

    def f(t, u):
        slope = u - u * u * u - 2 * scale * u
        slope[1:] += scale * u[:-1]
        slope[:-1] += scale * u[1:]
        return slope

    pattern = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    u0 = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    return fs.solve_fde(f, 0.7, (0, 1), u0, steps=steps, jac_sparsity=pattern, t_eval=[1])


def first_call(name):
    """A new process with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as empty:
        run_python(f"import numba, fastscq as fs; {FIRST_CALLS[name]}", env=os.environ | {"NUMBA_CACHE_DIR": empty})


class ShortSolves:
    params = (list(SHORT_SOLVES),)
    param_names = ("problem",)

    def setup(self, name):
        solve_short(name)

    def time_repeated_order(self, name):
        solve_short(name)

    def time_new_order(self, name):
        solve_short(name, has_new_order=True)


class Lorenz:
    def setup(self):
        solve_lorenz(2**16)

    def time_run(self):
        solve_lorenz(2**20)

    def track_evaluations(self):
        return solve_lorenz(2**16).stats.evaluations / 2**16

    track_evaluations.unit = "calls of f a step"


class Lines:
    params = ([1000, 10_000],)
    param_names = ("unknowns",)

    def setup(self, size):
        solve_lines(100)

    def time_run(self, size):
        solve_lines(size)

    def peakmem_run(self, size):
        solve_lines(size)


class FirstCalls:
    params = (list(FIRST_CALLS),)
    param_names = ("call",)
    number = repeat = 1
    timeout = 300

    def time_with_a_cold_cache(self, name):
        first_call(name)
