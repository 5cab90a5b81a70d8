"""Other libraries on the same problems, each with its own documented interface. Every solver returns its error."""

import functools

import numba
import numpy as np
import scipy.signal
from scipy.special import erfcx, gamma

import fastscq as fs

from .. import workloads
from .measure import Figure, best_times


def _pycaputo_solve(steps):
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    method = Trapezoidal(
        ds=(CaputoDerivative(0.5),),
        control=make_fixed_controller(1 / steps, tstart=0.0, tfinal=1.0),
        source=workloads.decay,
        source_jac=lambda t, y: -np.ones_like(y),
        y0=(np.array([1.0]),),
    )
    for event in evolve(method, dtinit=1 / steps):
        if isinstance(event, StepCompleted):
            last = event
    return abs(last.y.item() - erfcx(np.sqrt(last.t)))


def _fodeint_solve(steps):
    import fodeint

    return abs(
        fodeint.caputoEuler(0.5, lambda y, t: -y, np.array([1.0]), np.linspace(0, 1, steps + 1))[-1, 0] - erfcx(1)
    )


def _numpy_solve(steps):
    """BDF(2) with its first step corrected, and the whole past summed by numpy.dot at each step."""
    reverse, change = fs.BDF(2).rule(-0.5).weights(steps + 1)[::-1] * steps**0.5, np.zeros(steps + 1)
    for n in range(1, steps + 1):
        change[n] = (-1 - 0.5 * (n == 1) - reverse[-n - 1 : -1] @ change[:n]) / (reverse[-1] + 1)
    return abs(1 + change[-1] - erfcx(1))


# Each with the largest power of two of its steps.
SOLVERS = {
    "fastscq, compiled f": (functools.partial(workloads.decay_error, t_eval=[1]), 22),
    "fastscq, plain f": (functools.partial(workloads.decay_error, f=workloads.decay, t_eval=[1]), 20),
    "pycaputo Trapezoidal": (_pycaputo_solve, 14),
    "fodeint caputoEuler": (_fodeint_solve, 16),
    "plain NumPy history": (_numpy_solve, 16),
}


def _pycaputo_integral(f, t):
    from pycaputo.grid import make_uniform_points
    from pycaputo.quadrature import quad, riemann_liouville

    return quad(riemann_liouville.Trapezoidal(alpha=-0.5), f, make_uniform_points(len(t), 0.0, 1.0))


def _differintp(name):
    def integral(f, t):
        import differintP

        return getattr(differintP, name)(-0.5, f, 0.0, 1.0, len(t))

    return integral


def _integral_error(integral, steps):
    """The largest error of I^0.5 t^3 after t = 0."""
    t = np.linspace(0, 1, steps + 1)
    return np.abs(integral(t * t * t, t) - 6 / gamma(4.5) * t * t * t * np.sqrt(t))[1:].max()


INTEGRALS = {
    name: (functools.partial(_integral_error, integral), power)
    for name, (integral, power) in {
        "fastscq": (lambda f, t: fs.integral(f, 0.5, t[1]), 22),
        "SciPy fftconvolve": (
            lambda f, t: scipy.signal.fftconvolve(f, workloads.RULE.weights(len(f)))[: len(f)] * t[1] ** 0.5,
            22,
        ),
        "pycaputo Trapezoidal": (_pycaputo_integral, 14),
        "differintP RL": (_differintp("RL"), 12),
        "differintP GL (wraps around)": (_differintp("GL"), 20),
    }.items()
}


def _with_new_function(steps):
    return workloads.decay_error(steps, numba.njit(lambda t, y: -y))


def pycaputo():
    """Every rival takes the same rounds. fastscq has its default settings, and makes its fit anew unless stated."""
    steps, errors = 2**14, {}

    def timed(name, solve):
        return lambda: (workloads.forget_fits(), errors.update({name: solve(steps)}))

    theirs, compiled, again, new, plain = best_times(
        timed("theirs", _pycaputo_solve),
        timed("compiled", workloads.decay_error),
        lambda: workloads.decay_error(steps),
        timed("new", _with_new_function),
        timed("plain", functools.partial(workloads.decay_error, f=workloads.decay)),
    )
    detail = f"{theirs:.1f} s / {1e3 * again:.1f} ms; {theirs / compiled:.0f} with a new fit"
    yield Figure("pycaputo / fastscq, 2^14 steps, compiled f, a repeated call", theirs / again, ">=", 500, detail)
    yield Figure("  with a new fit, and Numba's compilation of f", theirs / new, ">=", 25, f"{1e3 * new:.0f} ms")
    yield Figure("  with a new fit and a plain f", theirs / plain, ">=", 25, f"{1e3 * plain:.0f} ms")
    worst = max(errors["compiled"], errors["plain"])
    yield Figure("  fastscq's error / its", worst / errors["theirs"], "<=", 1, f"{worst:.1e} / {errors['theirs']:.1e}")
    ours, theirs = best_times(lambda: workloads.decay_error(100, workloads.decay), lambda: _pycaputo_solve(100))
    yield Figure(
        "fastscq / pycaputo, 100 steps, plain f",
        ours / theirs,
        "<=",
        1,
        f"errors {workloads.decay_error(100):.1e} and {_pycaputo_solve(100):.1e}",
    )
