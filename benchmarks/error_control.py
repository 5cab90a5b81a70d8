"""asv: error control on the test set, and on the jobs that only it can do."""

import functools

import numba
import numpy as np
import scipy.sparse

import fastscq as fs

from . import testset
from .workloads import compiled_decay, decay

FREQUENCIES = np.linspace(0.1, 100, 512)


def heston(t, h, u):
    return -(u * u + 1j * u) / 2 - (0.3 + 0.21j * u) * h + 0.045 * h * h


def solve_heston(tolerance, f=heston):
    options = {"args": (FREQUENCIES,), "t_eval": [1], "rtol": tolerance, "atol": tolerance}
    return fs.solve_fde(f, 0.6, (0, 1), np.zeros(512, complex), jac_sparsity=scipy.sparse.eye_array(512), **options).y[
        0
    ]


def _allen_cahn(t, u):
    slope = u - u * u * u - 2 * (len(u) + 1) ** 2 * u
    slope[1:] += (len(u) + 1) ** 2 * u[:-1]
    slope[:-1] += (len(u) + 1) ** 2 * u[1:]
    return slope


def solve_lines(size, **options):
    """D^0.7 u = u_xx + u - u^3 by differences."""
    pattern = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(size, size))
    u0 = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    return fs.solve_fde(_allen_cahn, 0.7, (0, 1), u0, jac_sparsity=pattern, t_eval=[1], **options)


def solve_decay(alpha, end=1.0, f=compiled_decay, **options):
    return fs.solve_fde(f, alpha, (0, end), 1.0, **options)


class TestSet:
    params = (["relax", "long", "stiff", "riccati", "rober", "multi", "vdp", "osc"],)
    param_names = ("problem",)

    def setup(self, name):
        self.case = testset.cases()[name].compiled()
        self.solve = functools.partial(self.case.solve, rtol=1e-8, atol=1e-8)
        self.solve()

    def time_solve(self, name):
        self.solve()

    def track_error(self, name):
        return float(self.case.error(self.solve().y))

    def track_steps(self, name):
        return self.solve().stats.steps

    track_error.unit, track_steps.unit = "error", "steps"


class Models:
    def setup(self):
        self.orders, self.delayed = testset.distributed_order(), numba.njit(lambda t, y, lagged: -lagged[0])
        solve_lines(10)
        self.time_delay()
        self.time_40_terms()

    def time_plain(self):
        solve_decay(0.5, f=decay, rtol=1e-8)

    def time_40_terms(self):
        solve_decay(self.orders, 1e6, rtol=1e-8)

    def time_delay(self):
        solve_decay(0.97, 100, self.delayed, delays=[0.8])

    def time_events(self):
        fs.solve_fde(lambda t, v: 2 - v, 0.7, (0, 8), 0.0, events=fs.Event(lambda t, v: v - 1, reset=lambda t, v: 0.0))

    def time_batch_of_512(self):
        solve_heston(1e-4)

    def time_lines_of_1e4(self):
        solve_lines(10**4)
