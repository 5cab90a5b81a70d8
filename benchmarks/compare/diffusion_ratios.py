"""Diffusion under error control against LAPACK's solves and against equal steps."""

import functools

from ..diffusion import SIX_DECADES, error_in_time, error_on_square, on_square, twelve_decades
from .measure import Figure, best_times, repeated
from .ratios import lapack_solves

_SIDE = 100


def controlled_diffusion():
    rtol = next(10.0**-digits for digits in range(4, 13) if error_in_time(twelve_decades(1000, 10.0**-digits)) <= 1e-8)
    small, large = (functools.partial(twelve_decades, elements, rtol) for elements in (1000, 10**5))
    solves, run = best_times(lapack_solves(1000, 1), small, rounds=15)
    detail = f"{1e3 * run:.1f} ms; rtol {rtol:g}, {small().stats.steps} steps"
    yield Figure("twelve decades to an error of 1e-8 / dpttrs, 1000 elements", 1000 * run / solves, "<=", 8000, detail)
    hundred, one = best_times(repeated(small, 100), large, rounds=3)
    detail = f"{one:.2f} s, {large().stats.steps} steps"
    yield Figure("  an unknown of 1e5 / of 1000", one / hundred, "<=", 2, detail)


def _measured(times, **options):
    solutions = []
    (time,) = best_times(lambda: solutions.append(on_square(_SIDE, times, **options)), rounds=2)
    return solutions[0].stats, f"{time:.2f} s, error {error_on_square(_SIDE, solutions[0]):.0e}"


def diffusion_in_a_square():
    stats, detail = _measured(SIX_DECADES, rtol=1e-8)
    yield Figure("2-D, 7 outputs over six decades at rtol=1e-8: factorisations", stats.factorisations, "<=", 40, detail)
    for name, times in (("six decades", SIX_DECADES), ("t = 1 alone", [1])):
        for options in ({"rtol": 1e-4}, {"rtol": 1e-8}, {"steps": 100}, {"steps": 1000}, {"steps": 10_000}):
            print(f"       {name}, {options}: {_measured(times, **options)[1]}", flush=True)
