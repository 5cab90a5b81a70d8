"""Error against time on the test set: both integrators, pycaputo on a graded mesh, and SciPy's Radau on modes."""

import contextlib
import functools
import math
import time
import warnings

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import fastscq as fs
from fastscq._memory import modes

from ..testset import cases
from .measure import best_times

_ROUNDS, _LONG_RUN, _GIVE_UP = 2, 0.5, 4.0  # a curve ends after a long run, and a run at so many seconds


def _timed_slopes(case):
    """f on vectors, for the rivals."""
    deadline = time.perf_counter() + _GIVE_UP

    def slopes(t, y):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return np.atleast_1d(case.f(t, y))

    return slopes


def _jacobian(slopes, t, y):
    """Exact for these polynomials, by a complex step."""
    return np.array([slopes(t, y + 1e-100j * unit).imag * 1e100 for unit in np.eye(len(y))]).T


def _pycaputo_graded(case, steps):
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    y0, slopes = np.atleast_1d(case.y0), _timed_slopes(case)
    orders = np.broadcast_to(case.alpha, y0.shape)
    grading = min(2 / orders.min() - 1, 3)  # its own choice, up to where its weights cancel
    control = make_graded_controller(0.0, case.t[-1], steps, r=grading)
    method = Trapezoidal(
        ds=tuple(CaputoDerivative(order) for order in orders),
        control=control,
        source=slopes,
        source_jac=lambda t, y: _jacobian(slopes, t, y).squeeze(axis=0 if len(y) == 1 else ()),
        y0=(y0, *map(np.array, case.derivatives or ())),
    )
    events = [event for event in evolve(method, dtinit=control.timesteps[0]) if isinstance(event, StepCompleted)]
    spline = CubicSpline([event.t ** (1 / grading) for event in events], [event.y for event in events])
    return spline(case.t ** (1 / grading)).reshape(case.y.shape)


def _scipy_radau(case, tolerance):
    """y = y0 + sum_j w_j z_j with z_j' = -x_j z_j + f. An order above 1 gives y' so, and y is one more unknown."""
    y0, slopes = np.atleast_1d(case.y0), _timed_slopes(case)
    orders, size = np.broadcast_to(case.alpha, y0.shape), len(y0)
    is_high, fractions = orders > 1, orders % 1
    spacing, unit = modes.spacing_for(tolerance), modes.REACH / case.t[-1]
    fastest = max(1 / case.t[0], 1) * tolerance ** (-1 / fractions.min())
    lattice = modes.lattice(spacing, modes.SLOW + math.ceil(math.log(fastest / unit) / spacing))
    weights = lattice.weights(1 - fractions) * unit ** (1 - fractions[:, None])
    sums, rates = scipy.sparse.block_diag(list(weights[:, None])), np.tile(unit * lattice.rates, size)
    to_state = scipy.sparse.hstack(
        [scipy.sparse.diags_array(1.0 * ~is_high) @ sums, scipy.sparse.eye_array(size)], "csr"
    )
    spread = scipy.sparse.csr_array(np.r_[np.repeat(np.eye(size), lattice.count, axis=0), np.zeros((size, size))])
    linear = scipy.sparse.block_array(
        [[scipy.sparse.diags_array(-rates), None], [scipy.sparse.diags_array(1.0 * is_high) @ sums, 0 * np.eye(size)]]
    ).tocsr()
    velocity = np.r_[0 * rates, is_high * np.array(case.derivatives[0] if case.derivatives else 0)]

    def whole(t, z):
        return linear @ z + velocity + spread @ slopes(t, to_state @ z)

    def jacobian(t, z):
        return (linear + spread @ scipy.sparse.csr_array(_jacobian(slopes, t, to_state @ z)) @ to_state).toarray()

    atol = tolerance / np.r_[np.abs(weights).ravel(), np.ones(size)]
    found = solve_ivp(
        whole,
        (0, case.t[-1]),
        np.r_[0 * rates, y0],
        "Radau",
        case.t,
        rtol=tolerance,
        atol=atol,
        jac=jacobian,
        first_step=1 / fastest,
    )
    return (to_state @ found.y).T.reshape(case.y.shape)


_TOLERANCES = (10.0 ** -np.arange(2, 14)).tolist()
_METHODS = {
    "fastscq, error control": (lambda case, tol: case.compiled().solve(rtol=tol, atol=tol).y, _TOLERANCES),
    "fastscq, error control, plain f": (lambda case, tol: case.solve(rtol=tol, atol=tol).y, _TOLERANCES),
    "fastscq, equal steps": (lambda case, steps: case.compiled().solve(steps=steps).y, 4 ** np.arange(3, 12)),
    "pycaputo Trapezoidal, graded mesh": (_pycaputo_graded, (2 ** np.arange(6, 15)).tolist()),
    "SciPy Radau on a sum of exponentials": (_scipy_radau, _TOLERANCES[:-1:2]),
}


def _curve(case, solve, settings):
    """Rows of (seconds, error). A run that fails gives none."""
    points = []
    for setting in settings:
        with contextlib.suppress(fs.SolverError, ValueError, AssertionError), warnings.catch_warnings(action="ignore"):
            try:
                error = case.error(solve(case, setting))
                points.append((*best_times(functools.partial(solve, case, setting), rounds=_ROUNDS), error))
            except TimeoutError:
                break
        if points and points[-1][0] > _LONG_RUN:
            break
    return np.array([point for point in points if point[1] < 10]).reshape(-1, 2)


def draw(path):
    from matplotlib.figure import Figure  # asv imports this module too, in an environment without Matplotlib

    figure = Figure((12, 6.4), dpi=90, layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey=True)
    for ax, (name, case) in zip(axes.flat, cases().items(), strict=True):
        for label, (solve, settings) in _METHODS.items():
            points = _curve(case, solve, settings)
            ax.loglog(*points.T, ".-", label=label)
            best = "no run" if not len(points) else "error {1:.0e} in {0:.2g} s".format(*points[points[:, 1].argmin()])
            print(f"  {name:<8} {label:<37} {best}", flush=True)
        ax.set(title=name, xlabel="seconds", ylabel="largest error")
        ax.label_outer()
        ax.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path)
    print(f"wrote {path}")
