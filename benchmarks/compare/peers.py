"""Other libraries on the same problems, each with its own documented interface. Every solver returns its error."""

import functools

import numpy as np
import scipy.signal
from scipy.special import erfcx, gamma

import fastscq as fs

from .. import workloads
from .measure import Figure, best_times, seconds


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
        "fastscq": (lambda f, t: fs.integral(f, 0.5, t[1], tol=workloads.TOL), 22),
        "SciPy fftconvolve": (
            lambda f, t: scipy.signal.fftconvolve(f, workloads.RULE.weights(len(f)))[: len(f)] * t[1] ** 0.5,
            22,
        ),
        "pycaputo Trapezoidal": (_pycaputo_integral, 14),
        "differintP RL": (_differintp("RL"), 12),
        "differintP GL (wraps around)": (_differintp("GL"), 20),
    }.items()
}


def pycaputo():
    steps = 2**14
    errors = [solve(steps) for solve, _ in list(SOLVERS.values())[:2]]
    compiled, plain = best_times(
        *(functools.partial(workloads.decay_error, steps, f) for f in (workloads.compiled_decay, workloads.decay)),
        rounds=9,
    )
    _pycaputo_solve(10)
    theirs = seconds(lambda: errors.append(_pycaputo_solve(steps)))
    yield Figure(
        "pycaputo / fastscq, 2^14 steps, compiled f",
        theirs / compiled,
        ">=",
        500,
        f"{theirs:.1f} s / {1e3 * compiled:.1f} ms",
    )
    yield Figure("  plain f", theirs / plain, ">=", 25, f"{1e3 * plain:.0f} ms")
    yield Figure(
        "  fastscq's error / pycaputo's",
        max(errors[:2]) / errors[2],
        "<=",
        1,
        f"{max(errors[:2]):.1e} / {errors[2]:.1e}",
    )
    ours, theirs = best_times(lambda: workloads.decay_error(100, workloads.decay), lambda: _pycaputo_solve(100))
    yield Figure(
        "fastscq / pycaputo, 100 steps, plain f",
        ours / theirs,
        "<=",
        1,
        f"errors {workloads.decay_error(100):.1e} and {_pycaputo_solve(100):.1e}",
    )
