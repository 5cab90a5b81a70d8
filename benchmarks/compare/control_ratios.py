"""Error control against SciPy's fastest classical solve, and against a hand-written Adams method."""

import functools
import itertools

import numpy as np
from scipy.special import gamma

from .. import testset
from ..error_control import FREQUENCIES, heston, solve_decay, solve_heston, solve_lines
from ..workloads import decay
from .measure import Figure, best_times, repeated, yardstick

# In yardsticks; 0 for none.
_TARGETS = {"relax": 0, "long": 0, "stiff": 0.5, "riccati": 0.5, "rober": 1, "multi": 10, "vdp": 10, "osc": 100}


def tolerances():
    for name, target in _TARGETS.items():
        case = testset.cases()[name].compiled()
        tolerance, count = case.loosest_tolerance(1e-9), 1 if target > 1 else 10
        solve = functools.partial(case.solve, rtol=tolerance, atol=tolerance)
        unit, time = best_times(repeated(yardstick, count), repeated(solve, count), rounds=15)
        detail = f"{1e3 * time / count:.2f} ms; rtol {tolerance:g}, {solve().stats.steps} steps"
        yield Figure(f"{name} to an error of 1e-9, in yardsticks", time / unit, "<=" if target else "", target, detail)
    case, orders = testset.cases()["relax"].compiled(), (0.6 + 1e-7 * k for k in itertools.count())
    unit, same, new, plain = best_times(
        repeated(yardstick, 10),
        repeated(lambda: case.solve(rtol=1e-8), 10),
        repeated(lambda: case.solve(rtol=1e-8, alpha=next(orders)), 10),
        repeated(lambda: solve_decay(0.5, f=decay, rtol=1e-8), 10),
        rounds=15,
    )
    yield Figure("a new order / a repeated one", new / same, "<=", 1.2)
    yield Figure("D^0.5 y = -y at rtol=1e-8 with a plain f, in yardsticks", plain / unit, "<=", 1.5)


def _adams_heston(steps=1000, alpha=0.6):
    """The fractional Adams method, vectorised over the batch."""
    k, scale = np.arange(steps + 2.0), steps**-alpha / gamma(alpha + 2)
    predict, correct = (alpha + 1) * scale * np.diff(k**alpha)[::-1], scale * np.diff(k ** (alpha + 1), 2)[::-1]
    slopes = np.empty((steps + 1, len(FREQUENCIES)), complex)
    slopes[0], floats = heston(0, 0, FREQUENCIES), slopes.view(float)
    for n in range(steps):
        guess = (predict[steps - n :] @ floats[: n + 1]).view(complex)
        first = scale * (n ** (alpha + 1) - (n - alpha) * (n + 1) ** alpha)
        past = (correct[steps - n :] @ floats[1 : n + 1]).view(complex)
        h = first * slopes[0] + past + scale * heston(0, guess, FREQUENCIES)
        slopes[n + 1] = heston(0, h, FREQUENCIES)
    return h


def models():
    small, large = best_times(repeated(lambda: solve_lines(1000), 10), lambda: solve_lines(10**5), rounds=3)
    detail = f"{large:.2f} s and {100 * small:.0f} ms"
    yield Figure("error control with jac_sparsity, per unknown: 1e5 / 1000", large / 10 / small, "<=", 2, detail)
    exact = solve_heston(1e-12)
    errors = [np.max(np.abs(values - exact) / (1 + np.abs(exact))) for values in (solve_heston(1e-6), _adams_heston())]
    ours, adams = best_times(lambda: solve_heston(1e-6), _adams_heston)
    yield Figure("512 complex equations: NumPy Adams / fastscq", adams / ours, ">=", 3, f"{adams:.3f} s / {ours:.3f} s")
    yield Figure("  fastscq's error / its", errors[0] / errors[1], "<=", 1, f"{errors[0]:.0e} / {errors[1]:.0e}")
    orders = [testset.distributed_order(), 0.5]
    solves = [functools.partial(solve_decay, alpha, 1e6, t_eval=[1, 1e6], rtol=1e-8) for alpha in orders]
    many, one = best_times(*(repeated(solve, 10) for solve in solves), rounds=15)
    yield Figure("a MultiTerm of 40 terms / one order", many / one, "<=", 1.5)
