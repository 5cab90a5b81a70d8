"""asv: paths with noise, by the manual's own recipe."""

import functools
import re
from pathlib import Path

import numba
import numpy as np
from scipy.special import gamma

import fastscq as fs

PATHS, STEPS = 1000, 2000


@functools.cache
def _recipe():
    page = (Path(__file__).parents[1] / "docs/recipes-signals.md").read_text()
    names = {"fs": fs, "gamma": gamma, "np": np, "numba": numba}
    exec(re.search(r"def mean_rule.*?\n    return x\n", page, re.DOTALL)[0], names)
    return names["simulate"]


@numba.njit
def _drift(x):
    return 0.3 * (0.09 - x)


@numba.njit
def _volatility(x):
    return 0.3 * np.sqrt(max(x, 0.0))


@numba.njit
def _draw(random, normals):
    for _ in range(STEPS):
        for i in range(len(normals)):
            normals[i] = random.standard_normal()


def simulate():
    return _recipe()(_drift, _volatility, 0.6, 0.09, 1.0, STEPS, PATHS, np.random.default_rng(0))


def draw():
    _draw(np.random.default_rng(0), np.empty(2 * PATHS))


class NoisyPaths:
    def setup(self):
        simulate()

    def time_paths(self):
        simulate()
