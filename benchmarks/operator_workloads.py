"""The work on sampled data that every suite times."""

import functools
import itertools

import numba
import numpy as np

import fastscq as fs

from .workloads import noise

_ORDERS = (0.5 + 1e-6 * k for k in itertools.count(1))

MESHES = ["jittered", "graded", "geometric"]


def new_order():
    """One that this process has not seen, so that a call pays for its rule, its fit and its corrections."""
    return next(_ORDERS)


def series(samples, width):
    return noise(samples * width).reshape(samples, width)


@functools.cache
def times(mesh, samples):
    if mesh == "jittered":
        return np.cumsum(np.random.default_rng(1).uniform(0.5, 1.5, samples))
    return np.linspace(0, 1, samples) ** 5 if mesh == "graded" else np.geomspace(1e-30, 1, samples)


@numba.njit
def _step(history, times, values):
    total = 0.0
    for n in range(1, len(times)):
        total += history.weight(times[n]) * values[n] + history.past(times[n])
        history.push(times[n], values[n])
    return total


def step_uneven_history(mesh, samples):
    """A scalar UnevenHistory made and stepped from a compiled loop."""
    t, values = times(mesh, samples), noise(samples)
    history = fs.UnevenHistory(-0.5, (t[0], t[-1]), values[0])
    _step(history, t, values)
    return history
