"""Fast fractional calculus by shifted convolution quadrature."""

from ._history.history import History
from ._ode.solvers import solve_fde, solve_volterra
from ._operators.sampled import derivative, integral
from ._pde.boundaries import Dirichlet, Neumann, Robin
from ._pde.fem1d import FEM1D
from ._pde.solver import solve_diffusion
from ._pde.sources import Separable
from ._pde.space import Matrices
from ._rules.custom import Multistep, Rational
from ._rules.schemes import (
    BDF,
    BN,
    BT,
    WSGL,
    CentralDifference,
    Grunwald,
    NewtonGregory,
    Shifted,
    ShiftedBDF2,
    Trapezoidal,
    TwoTerm,
    superconvergent_shifts,
)
from ._rules.stability import stability_region
from ._stepping.multiterm import MultiTerm
from ._stepping.solution import Solution
from ._support.errors import AccuracyWarning, SolverError, StabilityWarning

__version__ = "0.1.0"

__all__ = [
    "BDF",
    "BN",
    "BT",
    "FEM1D",
    "WSGL",
    "AccuracyWarning",
    "CentralDifference",
    "Dirichlet",
    "Grunwald",
    "History",
    "Matrices",
    "MultiTerm",
    "Multistep",
    "Neumann",
    "NewtonGregory",
    "Rational",
    "Robin",
    "Separable",
    "Shifted",
    "ShiftedBDF2",
    "Solution",
    "SolverError",
    "StabilityWarning",
    "Trapezoidal",
    "TwoTerm",
    "derivative",
    "integral",
    "solve_diffusion",
    "solve_fde",
    "solve_volterra",
    "stability_region",
    "superconvergent_shifts",
]
