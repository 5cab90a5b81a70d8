"""A few seconds of timings for the edit loop: `make quick`."""

import fastscq as fs

from . import workloads
from .workloads import TOL


def _time(benchmark, work):
    benchmark.pedantic(work, warmup_rounds=1, rounds=5)


def test_weights(benchmark):
    _time(benchmark, lambda: workloads.RULE.weights(10**6))


def test_fft_history(benchmark):
    _time(benchmark, lambda: workloads.step_history("fft", 2**18))


def test_soe_history(benchmark):
    _time(benchmark, lambda: workloads.step_history("soe", 2**18))


def test_integral(benchmark):
    _time(benchmark, lambda: fs.integral(workloads.noise(2**20), 0.5, 1.0, tol=TOL))


def test_ordinary(benchmark):
    _time(benchmark, lambda: workloads.solve_riccati(2**18))


def test_diffusion(benchmark):
    _time(benchmark, lambda: workloads.diffuse(workloads.interval(1000), 10**4))
