"""`solve_fde` and `solve_volterra`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._equal.integrator import EqualIntegrator
from .._equal.ordinary.choice import StartingStepper
from .._equal.ordinary.problem import OdeProblem
from .._equal.settings import Settings
from .._equations.equation import checked_derivatives
from .._equations.multiterm import MultiTerm
from .._equations.orders import component_blocks, highest_order
from .._equations.ordinary import Functions, OrdinaryEquation, checked_state
from .._rules.scheme import Scheme
from .._rules.schemes import DEFAULT_SCHEME
from .._run.options import RunOptions
from .._run.run import solve
from .._run.solution import Solution
from .._support.checks import Array


def _in_equal_steps(equation: OrdinaryEquation, settings: Settings, form: Any, run: RunOptions) -> Solution:
    new_stepper = functools.partial(StartingStepper, OdeProblem(equation, settings, form))
    return solve(lambda: EqualIntegrator(equation, settings, new_stepper), run)


def solve_fde(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    y0: Any,
    *,
    steps: int,
    jac: Any = None,
    jac_sparsity: Any = None,
    args: Any = (),
    initial_derivatives: Any = None,
    form: str | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Any = "auto",
    history: str = "auto",
    tol: float = 1e-12,
    t_eval: Any = None,
    progress: bool = False,
    checkpoint: Any = None,
    checkpoint_seconds: float = 60.0,
) -> Solution:
    """Solve the Caputo equation D^alpha y = f(t, y, *args) in equal implicit steps.

    Parameters
    ----------
    f : callable
        Returns a number, tuple, list or array shaped like y. With a `numba.njit` function the whole loop runs compiled.
    alpha : float, sequence of float or MultiTerm
        A positive order, one for each component, or a sum of derivatives.
    t_span : (float, float)
        (t0, t1). The derivative's memory starts at t0.
    y0 : number or vector
        Real or complex. A number gives `f` a number, and `y` the shape (len(t),).
    steps : int
    jac : callable or matrix, optional
        The derivatives df_i / dy_j, as `jac(t, y, *args)` or a constant. By default, from differences.
    args : tuple
    initial_derivatives : list, optional
        [y'(t0), y''(t0), ...], each shaped like `y0`: ceil(alpha) - 1 of them. Components of lower order ignore theirs.
    form : {"derivative", "integral"}, optional
        The paper's Scheme-I or Scheme-II. By default, the more stable one for this scheme.
    scheme : Scheme
    correction : "auto", "first-steps", None or sequence of float
        Exponents are those of the powers of t - t0 in the solution. "auto" takes starting weights where the step
        resolves the start, and begins with finer steps where it does not.
    history : {"auto", "direct", "fft", "soe"}
        Changes the cost, and never the answer beyond `tol`.
    tol : float
        The relative error allowed in history sums and implicit steps. The scheme's own error depends on `steps`.
    t_eval : array_like, optional
        Increasing output times within `t_span`. By default, every step.
    progress : bool
        Show a progress bar.
    checkpoint : path, optional
        Where the run is saved every `checkpoint_seconds`, at Ctrl-C and at the end. The same call resumes from it.
    checkpoint_seconds : float

    Returns
    -------
    Solution

    Raises
    ------
    SolverError
        At a blow-up, a NaN or a step with no solution. It holds the solution so far.

    Examples
    --------
    >>> solution = fs.solve_fde(lambda t, y: -y, 0.5, (0, 1), 1.0, steps=1000)
    >>> round(float(solution.y[-1]), 6)  # exp(1) erfc(1)
    0.427584
    """
    run = RunOptions.checked(t_span, t_eval, progress, checkpoint, checkpoint_seconds)
    settings = Settings.checked(run, steps, scheme, correction, history, tol)
    initial = checked_state("y0", y0)
    blocks = component_blocks(alpha, initial.shape, initial.size)

    def shaped(name: str, value: Any) -> Array:
        values = checked_state(name, value)
        if values.size != initial.size:
            raise ValueError(f"{name} must have the shape of y0, {initial.shape}, got {values.shape}")
        return values

    example = f"np.zeros({initial.size})" if initial.ndim else "0.0"
    derivatives = checked_derivatives(initial_derivatives, highest_order(blocks), shaped, example)
    functions, times = Functions(f, jac, jac_sparsity, args), (settings.grid.time(1), run.end)
    equation = OrdinaryEquation("solve_fde", times, blocks, [initial, *derivatives], functions)
    return _in_equal_steps(equation, settings, form, run)


def solve_volterra(
    f: Callable[..., Any],
    g: Any,
    alpha: Any,
    t_span: Any,
    *,
    steps: int,
    jac: Any = None,
    jac_sparsity: Any = None,
    args: Any = (),
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Any = "auto",
    history: str = "auto",
    tol: float = 1e-12,
    t_eval: Any = None,
    progress: bool = False,
    checkpoint: Any = None,
    checkpoint_seconds: float = 60.0,
) -> Solution:
    """Solve the Abel-Volterra equation y(t) = g(t) + I^alpha f(t, y, *args), by the paper's Scheme-II.

    Parameters
    ----------
    g : callable, number or vector
        The free term `g(t)`, or a constant. Its value at t0 gives the state its shape.
    alpha : float or sequence of float
        A positive order, or one for each component.
    f, t_span, steps, jac, args, scheme, correction, history, tol, t_eval, progress, checkpoint, checkpoint_seconds
        As for `solve_fde`.

    Returns
    -------
    Solution

    Examples
    --------
    >>> solution = fs.solve_volterra(lambda t, y: -y, lambda t: 1.0, 0.5, (0, 1), steps=1000)
    >>> round(float(solution.y[-1]), 6)
    0.427584
    """
    run = RunOptions.checked(t_span, t_eval, progress, checkpoint, checkpoint_seconds)
    settings = Settings.checked(run, steps, scheme, correction, history, tol)
    if isinstance(alpha, MultiTerm):
        raise TypeError(
            "alpha is the order of one integral here, so it cannot be a MultiTerm; "
            "use solve_fde for sums of derivatives"
        )
    initial = checked_state("g(t0)", g(np.float64(settings.grid.start))) if callable(g) else checked_state("g", g)
    if callable(g) and np.iscomplexobj(g(settings.grid.time(1))):
        initial = initial.astype(complex)
    blocks = component_blocks(alpha, initial.shape, initial.size)
    free_term = g if callable(g) else None
    functions, times = Functions(f, jac, jac_sparsity, args), (settings.grid.time(1), run.end)
    equation = OrdinaryEquation("solve_volterra", times, blocks, [initial], functions, free_term)
    return _in_equal_steps(equation, settings, "integral", run)
