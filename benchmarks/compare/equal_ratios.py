"""Equal steps for ordinary equations, against SciPy's fastest classical solve and its FFT convolution."""

import functools

import scipy.signal

from .. import equal_steps, workloads
from .measure import Figure, best_times, repeated, yardstick

SAMPLES = 2**20


def short_equal_steps():
    for name in equal_steps.SHORT_SOLVES:
        solves = (functools.partial(equal_steps.solve_short, name, has_new_order) for has_new_order in (False, True))
        unit, again, new = best_times(*(repeated(work, 10) for work in (yardstick, *solves)), rounds=15)
        calls = equal_steps.solve_short(name).stats.evaluations
        yield Figure(f"200 equal steps of {name}, in yardsticks", again / unit, detail=f"{calls} calls of f")
        yield Figure("  with a new order", new / unit, "<=", 3)


def long_equal_steps():
    kernel = workloads.RULE.weights(SAMPLES)
    baseline, system, scalar = best_times(
        lambda: scipy.signal.fftconvolve(workloads.noise(SAMPLES), kernel),
        lambda: equal_steps.solve_lorenz(SAMPLES),
        lambda: workloads.solve_riccati(SAMPLES),
        rounds=9,
    )
    for name, time, target in (("the Lorenz system", system, 1.5), ("a scalar equation at tol=1e-10", scalar, 0.3)):
        detail = f"{1e9 * time / SAMPLES:.0f} ns a step"
        yield Figure(f"2^20 steps of {name} / fftconvolve", time / baseline, "<=", target, detail)


def sparse_equal_steps():
    (small,) = best_times(functools.partial(equal_steps.solve_lines, 1000, steps=500))
    (large,) = best_times(functools.partial(equal_steps.solve_lines, 10**5, steps=500), rounds=2)
    detail = f"{large:.1f} s and {small:.2f} s for 500 steps"
    yield Figure("equal steps with jac_sparsity, per unknown: 1e5 / 1000", large / 100 / small, "<=", 2, detail)
