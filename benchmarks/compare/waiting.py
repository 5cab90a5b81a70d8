"""The time before a first result."""

import functools

import numba

import fastscq as fs

from .. import workloads
from ..first_calls import CALLS, first_call
from .measure import Figure, best_times, seconds


def _imports():
    workloads.run_python("import numba, scipy.linalg")


def _new_function_times():
    """For a function that Numba has not seen: its own compilation, and what a first solve takes beyond a second."""
    f = numba.njit(lambda t, y: [y[1], -y[0]])
    own = seconds(lambda: f(0.0, workloads.noise(2)))
    first, second = (seconds(lambda: fs.solve_fde(f, 0.5, (0, 1), [1.0, 0.0])) for _ in range(2))
    return own, first - second


def first_calls():
    for name in CALLS:
        baseline, cold = best_times(_imports, functools.partial(first_call, name), rounds=2)
        detail = f"{cold:.1f} s / {baseline:.2f} s"
        yield Figure(f"empty cache, {name} / importing numba", cold / baseline, "<=", 20, detail)
    baseline, warm = best_times(_imports, lambda: workloads.run_python(workloads.SMALL_SOLVE))
    yield Figure("filled cache, a small solve / importing numba", warm / baseline, "<=", 3, f"{warm:.2f} s")
    own, adapter = map(min, zip(*(_new_function_times() for _ in range(5)), strict=True))
    yield Figure("the adapter for a new compiled f / compiling f", adapter / own, "<=", 0.5, f"f: {own:.2f} s")
