"""The work that every suite times."""

import functools
import subprocess
import sys
import textwrap

import numba
import numpy as np
from scipy.special import erfcx

import fastscq as fs
from fastscq._cli import demo
from fastscq._history import recurrence
from fastscq._operators import tables
from fastscq._rules import exponentials

TOL = 1e-10
RULE = fs.BDF(2).rule(0.5)
METHODS = ["direct", "fft", "soe"]
SMALL_SOLVE = """
    import numpy as np, fastscq as fs
    fs.solve_diffusion(fs.FEM1D(np.linspace(0, 1, 101)), 0.5, (0, 1), np.sin, steps=100)
"""


def python_command(code):
    return [sys.executable, "-c", textwrap.dedent(code)]


def run_python(code, **options):
    return subprocess.run(python_command(code), check=True, capture_output=True, text=True, **options).stdout


def forget_fits():
    """So that the next run pays for its sum of exponentials, as the first in a process does."""
    exponentials._fit.cache_clear()
    recurrence.recurrence_for.cache_clear()
    tables._fitted_tables.cache_clear()


@functools.cache
def noise(length):
    return np.random.default_rng(0).normal(size=length)


@numba.njit
def _step_numbers(history, values):
    total = 0.0
    for value in values:
        total += history.past()
        history.push(value)
    return total


@numba.njit
def _step_vectors(history, steps, value):
    out = np.empty_like(value)
    for _ in range(steps):
        history.past(out)
        history.push(value)


def step_history(method, steps, width=1, values=None):
    """A History made and stepped from a compiled loop."""
    history = fs.History(RULE, () if width == 1 else width, steps=steps, method=method, tol=TOL)
    if width == 1:
        _step_numbers(history, noise(steps) if values is None else values)
    else:
        _step_vectors(history, steps, noise(width))
    return history


def decay(t, y):
    return -y


compiled_decay = numba.njit(decay)


@numba.njit
def riccati(t, y):
    return 1 - y * y


def solve_riccati(steps, **options):
    return fs.solve_fde(riccati, 0.5, (0, 1), 0.0, steps=steps, tol=TOL, **options)


def decay_error(steps, f=compiled_decay, **options):
    """Of D^0.5 y = -y at t = 1."""
    return abs(fs.solve_fde(f, 0.5, (0, 1), 1.0, steps=steps, **options).y[-1] - erfcx(1))


@functools.cache
def interval(elements, degree=1):
    return fs.FEM1D(np.linspace(0, 1, elements + 1), degree)


def diffuse(space, steps, alpha=0.5, **options):
    """Subdiffusion from a step."""
    u0 = demo.step_profile if isinstance(space, fs.FEM1D) else 1.0
    return fs.solve_diffusion(
        space, alpha, (0, 1), u0, **{"steps": steps, "tol": TOL, "t_eval": [1], "workers": 1} | options
    )


def diffusion_error(space, steps, **options):
    return space.l2_error(diffuse(space, steps, **options).y[-1], lambda x: demo.exact(0.5, 1.0, x))


@functools.cache
def square(side):
    """Bilinear elements with side^2 inner nodes."""
    from scipy.sparse import kron

    mass, stiffness = (matrix[1:-1, 1:-1] for matrix in (interval(side + 1).mass, interval(side + 1).stiffness))
    return fs.Matrices(kron(mass, mass), kron(mass, stiffness) + kron(stiffness, mass))
