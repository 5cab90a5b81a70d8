"""Sampled data against SciPy's convolution, with default settings. Each function yields its figures."""

import functools

import scipy.signal

import fastscq as fs

from ..operator_workloads import MESHES, new_order, series, step_uneven_history, times
from ..workloads import RULE, noise
from .measure import Figure, best_times

SAMPLES = 2**20


def _integral_times(values, rounds):
    """Of fftconvolve with the weights at hand, and of the integral with a repeated and with a new order."""
    kernel = RULE.weights(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return best_times(
        lambda: scipy.signal.fftconvolve(values, kernel, axes=0),
        lambda: fs.integral(values, 0.5, 1.0),
        lambda: fs.integral(values, new_order(), 1.0),
        rounds=rounds,
    )


def sampled_data():
    baseline, repeated, new = _integral_times(noise(1000), 200)
    detail = f"{1e6 * repeated:.0f} us; {new / baseline:.1f} with a new order"
    yield Figure("fs.integral / fftconvolve, 1000 samples", repeated / baseline, "<=", 2, detail)
    baseline, _, new = _integral_times(series(4096, 256), 15)
    many = f"{baseline / new:.1f} for 256 series of 4096, which has no target"
    baseline, repeated, new = _integral_times(noise(SAMPLES), 15)
    detail = f"{1e3 * baseline:.0f} ms / {1e3 * new:.1f} ms; {baseline / repeated:.1f} with a repeated order; {many}"
    yield Figure("fftconvolve / fs.integral with its fit, 2^20 samples", baseline / new, ">=", 12, detail)


def uneven_times():
    kernel = RULE.weights(SAMPLES)
    for mesh in MESHES:
        baseline, derivative, history = best_times(
            lambda: scipy.signal.fftconvolve(noise(SAMPLES), kernel),
            functools.partial(fs.derivative, noise(SAMPLES), 0.5, times(mesh, SAMPLES)),
            functools.partial(step_uneven_history, mesh, SAMPLES),
        )
        for name, total in (("fs.derivative", derivative), ("UnevenHistory", history)):
            detail = f"{1e9 * total / SAMPLES:.0f} ns a sample"
            yield Figure(f"{name} / fftconvolve, 2^20 {mesh} times", total / baseline, "<=", 3, detail)
