"""asv: equal steps for ordinary equations, and the work that the comparison times too."""

import numba

import fastscq as fs

from .error_control import solve_lines
from .operator_workloads import new_order
from .workloads import compiled_decay, riccati

# By name: f, the end of the span, and y0. A stiffer equation has a deeper start.
SHORT_SOLVES = {
    "decay": (compiled_decay, 1, 1.0),
    "riccati": (riccati, 1, 0.0),
    "long riccati": (riccati, 10, 0.0),
    "stiff decay": (compiled_decay, 1e4, 1.0),
}


def solve_short(name, has_new_order=False):
    f, end, y0 = SHORT_SOLVES[name]
    return fs.solve_fde(f, new_order() if has_new_order else 0.5, (0, end), y0, steps=200)


@numba.njit
def lorenz(t, y):
    return 10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]


def solve_lorenz(steps):
    return fs.solve_fde(lorenz, 0.995, (0, steps * 1000 / 2**20), [1.0, 1.0, 1.0], steps=steps)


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
        solve_lines(100, steps=500)

    def time_run(self, size):
        solve_lines(size, steps=500)

    def peakmem_run(self, size):
        solve_lines(size, steps=500)
