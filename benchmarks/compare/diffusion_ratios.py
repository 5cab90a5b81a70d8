"""Diffusion under error control against LAPACK's solves and against equal steps."""

import functools
import itertools
from time import perf_counter

import numpy as np
from scipy.linalg import lu_factor
from scipy.sparse.linalg import splu

from .. import diffusion
from ..diffusion import SIX_DECADES, error_in_time, error_on_square, on_square, twelve_decades
from .measure import Figure, best_times, repeated
from .ratios import lapack_solves

_SIDE = 100
# In factorisations. That for Allen-Cahn is half of what version 0.2.0 takes.
_FIVE_POINT_TARGETS = {"one output": 12, "seven outputs": 45, "a source": 25, "Allen-Cahn": 72}


def controlled_diffusion():
    rtol = next(10.0**-digits for digits in range(4, 13) if error_in_time(twelve_decades(1000, 10.0**-digits)) <= 1e-8)
    small, large = (functools.partial(twelve_decades, elements, rtol) for elements in (1000, 10**5))
    solves, run = best_times(lapack_solves(1000, 1), small, rounds=15)
    detail = f"{1e3 * run:.1f} ms; rtol {rtol:g}, {small().stats.steps} steps"
    yield Figure("twelve decades to an error of 1e-8 / dpttrs, 1000 elements", 1000 * run / solves, "<=", 1200, detail)
    solves, run = best_times(lapack_solves(1000, 1), functools.partial(twelve_decades, 1000, 1e-6), rounds=15)
    yield Figure("  at the default rtol", 1000 * run / solves, "<=", 1200)
    hundred, one = best_times(repeated(small, 100), large, rounds=3)
    detail = f"{one:.2f} s, {large().stats.steps} steps"
    yield Figure("  an unknown of 1e5 / of 1000", one / hundred, detail=detail)


def large_matrices():
    space = diffusion.five_points(_SIDE)
    factor = functools.partial(splu, (space.mass + space.stiffness).tocsc())
    for name, target in _FIVE_POINT_TARGETS.items():
        run = functools.partial(diffusion.on_five_points, name)
        stats = run().stats
        *units, time = best_times(factor, factor, factor, run, rounds=4)
        detail = f"{time:.2f} s; {stats.steps} steps, {stats.factorisations} sets of factors"
        yield Figure(f"1e4 unknowns in 2-D, {name} / splu", time / min(units), "<=", target, detail)
    yield Figure("set-ups of a user's solver for one output", diffusion.solver_set_ups(), "<=", 8)
    shifted = diffusion.riesz_matrix(1000) + 1j * np.eye(1000)
    unit, time = best_times(lambda: lu_factor(shifted), diffusion.on_riesz, rounds=4)
    yield Figure("a Riesz matrix of 1000 unknowns / a complex LU", time / unit, "<=", 15, f"{time:.2f} s")
    for kind, solver in itertools.product(("periodic", "stacked"), ("Matrices", "jac_sparsity")):
        runs = (functools.partial(diffusion.on_band, kind, is_ordered, solver) for is_ordered in (False, True))
        given, ordered = best_times(*runs, rounds=9)
        yield Figure(f"{kind} unknowns with {solver} / ordered by hand", given / ordered, "<=", 1.5)


def _measured(times, **options):
    solutions = []
    (time,) = best_times(lambda: solutions.append(on_square(_SIDE, times, **options)), rounds=2)
    return solutions[0].stats, f"{time:.2f} s, error {error_on_square(_SIDE, solutions[0]):.0e}"


@functools.cache
def _solved_allen_cahn(**options):
    began = perf_counter()
    return on_square(_SIDE, [1], nonlinear=lambda u: u - u**3, **options).y, perf_counter() - began


def _allen_cahn(**options):
    (known, _), (found, seconds) = _solved_allen_cahn(rtol=1e-7), _solved_allen_cahn(**options)
    return f"{seconds:.2f} s, error {np.linalg.norm(found - known) / np.linalg.norm(known):.0e}"


def diffusion_in_a_square():
    stats, detail = _measured(SIX_DECADES, rtol=1e-8)
    yield Figure("2-D, 7 outputs over six decades at rtol=1e-8: factorisations", stats.factorisations, "<=", 10, detail)
    for name, times in (("six decades", SIX_DECADES), ("t = 1 alone", [1])):
        for options in ({"rtol": 1e-4}, {"rtol": 1e-8}, {"steps": 100}, {"steps": 1000}, {"steps": 10_000}):
            print(f"       {name}, {options}: {_measured(times, **options)[1]}", flush=True)
    for options in ({"rtol": 1e-4}, {"steps": 100}, {"steps": 1000}):
        print(f"       Allen-Cahn, {options}: {_allen_cahn(**options)}", flush=True)
