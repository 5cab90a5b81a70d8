"""`solve_diffusion`."""

import functools
from collections.abc import Callable
from typing import Any

from .._equal.diffusion.stepper import PdeStepper
from .._equal.integrator import EqualIntegrator
from .._equal.settings import Settings
from .._equations.diffusion import DiffusionEquation
from .._rules.scheme import Scheme
from .._rules.schemes import DEFAULT_SCHEME
from .._run.options import RunOptions
from .._run.run import solve
from .._run.solution import Solution
from .._spaces.space import Space


def solve_diffusion(
    space: Space,
    alpha: Any,
    t_span: Any,
    u0: Any,
    *,
    steps: int,
    source: Any = None,
    nonlinear: Callable[..., Any] | None = None,
    initial_derivatives: Any = None,
    workers: int | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Any = "auto",
    history: str = "auto",
    tol: float = 1e-12,
    t_eval: Any = None,
    progress: bool = False,
    checkpoint: Any = None,
    checkpoint_seconds: float = 60.0,
) -> Solution:
    """Solve D^alpha u = (diffusivity u_x)_x - reaction u + source(x, t) + nonlinear(u), with Caputo's derivative.

    With `Matrices`, the equation is mass D^alpha u + stiffness u = source(t) + mass nonlinear(u).

    Parameters
    ----------
    space : FEM1D or Matrices
    alpha : float or MultiTerm
        Between 0 and 2. The highest order of a MultiTerm may be 2 itself.
    t_span : (float, float)
    u0 : function of x, vector or number
        A function is projected in L2. At a Dirichlet end, the boundary value replaces it.
    source : callable or Separable, optional
        `source(x, t)` on a read-only array x; with `Matrices`, `source(t)` returns a load vector.
    nonlinear : callable, optional
        `nonlinear(u)` on the vector of unknowns. It is iterated with the one factored matrix, which needs
        h^alpha |d nonlinear / du| below about 1; past that, the run ends with a `SolverError`.
    initial_derivatives : list, optional
        [u_t(t0)], given like `u0`, for an order above 1.
    workers : int, optional
        Threads for the history; -1 is every core. By default, several only for large systems. No digit depends on it.
    correction : "auto", "first-steps", None or sequence of float
        "auto" is "first-steps", which keeps the order for rough data and smooth sources. A source with fractional
        powers of t needs the exponents of the solution.
    steps, scheme, history, tol, t_eval, progress, checkpoint, checkpoint_seconds
        As for `solve_fde`.

    Returns
    -------
    Solution
        Each row of `y` holds every unknown, boundary values included.

    Examples
    --------
    >>> space = fs.FEM1D(np.linspace(0, np.pi, 11), degree=4)
    >>> solution = fs.solve_diffusion(space, 0.5, (0, 1), np.sin, steps=1000, t_eval=[1])
    >>> round(float(space.evaluate(solution.y[-1], np.pi / 2)), 6)  # exp(1) erfc(1)
    0.427584
    """
    run = RunOptions.checked(t_span, t_eval, progress, checkpoint, checkpoint_seconds)
    settings = Settings.checked(run, steps, scheme, correction, history, tol)
    equation = DiffusionEquation(
        run.start, settings.grid.time(1), space, alpha, u0, source, nonlinear, initial_derivatives, workers
    )
    new_stepper = functools.partial(PdeStepper, equation, settings)
    return solve(lambda: EqualIntegrator(equation, settings, new_stepper), run)
