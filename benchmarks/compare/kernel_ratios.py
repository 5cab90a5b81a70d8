"""Kernels against orders, against SciPy's convolution, and against the package voles."""

import functools

import numpy as np
import scipy.signal

import fastscq as fs

from ..kernels import RESOLVED, TIMES, fitted, new_kernel, relax, resolve, tempered
from ..workloads import RULE, noise
from .measure import Figure, best_times, repeated, seconds, yardstick

SAMPLES = 2**20


def _by_voles(intervals):
    """Its highest order, on its own graded mesh. Returns the largest relative error."""
    import voles

    mesh = voles.optimal_graded_mesh(alpha=0.5, T=10.0, M=intervals, order=5)
    _, solution = voles.function_solve_VIE_2(
        kernel=lambda t: -np.exp(-t) / np.sqrt(np.pi * t),
        g=lambda t: 1.0,
        mesh_breakpoints=np.unique(np.r_[mesh, TIMES]),
        coll_nodes=voles.radau_iia_nodes(5),
        kernel_singularity={0.0: 0.5},
        return_function=True,
        show_warnings=False,
    )
    return np.abs(np.ravel([solution(t) for t in TIMES]) / RESOLVED - 1).max()


def _without_the_function():
    """The time of an integral, less that of the transform's own calls."""
    spent = []

    def timed(s):
        values = []
        spent.append(seconds(lambda: values.append(tempered(s))))
        return values[0]

    return seconds(lambda: fs.integral(noise(SAMPLES), fs.Kernel(timed), 1e-3)) - sum(spent)


def kernels():
    unit, order, again, new, in_time = best_times(
        repeated(yardstick, 10),
        repeated(lambda: relax(0.5), 10),
        repeated(lambda: relax(fitted()), 10),
        lambda: relax(new_kernel()),
        lambda: relax(new_kernel(is_of_time=True)),
        rounds=15,
    )
    yield Figure("a solve with a fitted kernel / with an order", again / order, "<=", 2, f"{100 * again:.2f} ms")
    yield Figure("a new kernel's fit, in yardsticks", (10 * new - again) / unit, "<=", 25, f"{1e3 * new:.0f} ms")
    yield Figure("  of one given in time", (10 * in_time - again) / unit, "<=", 25, f"{1e3 * in_time:.0f} ms")

    intervals = next(count for count in range(10, 200, 5) if _by_voles(count) <= 1e-8)
    theirs, ours = best_times(functools.partial(_by_voles, intervals), lambda: resolve(new_kernel()))
    detail = f"{theirs:.2f} s / {1e3 * ours:.0f} ms; our error {resolve(fitted()):.0e}"
    yield Figure("a tempered Volterra equation to 1e-8: voles / fastscq, fit included", theirs / ours, ">=", 5, detail)

    weights = RULE.weights(SAMPLES)
    rounds = [
        (seconds(lambda: scipy.signal.fftconvolve(noise(SAMPLES), weights)), _without_the_function()) for _ in range(5)
    ]
    baseline, own = np.min(rounds, axis=0)
    yield Figure("fs.integral with a kernel / fftconvolve, 2^20 samples", own / baseline, "<=", 5, f"{own:.2f} s")
