"""Fast fractional calculus by shifted convolution quadrature."""

from ._equations.event import Event
from ._history.history import History
from ._history.uneven import UnevenHistory
from ._memory.kernel import Kernel
from ._memory.multiterm import MultiTerm
from ._operators.sampled import derivative, integral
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
from ._run.solution import Solution
from ._solvers.diffusion import solve_diffusion
from ._solvers.ordinary import solve_fde, solve_volterra
from ._spaces.boundaries import Dirichlet, Neumann, Robin
from ._spaces.fem1d import FEM1D
from ._spaces.matrices import Matrices
from ._spaces.sources import Separable
from ._support.errors import AccuracyWarning, SolverError, StabilityWarning

__version__ = "0.3.0"

__all__ = [
    "BDF",
    "BN",
    "BT",
    "FEM1D",
    "WSGL",
    "AccuracyWarning",
    "CentralDifference",
    "Dirichlet",
    "Event",
    "Grunwald",
    "History",
    "Kernel",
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
    "UnevenHistory",
    "derivative",
    "integral",
    "solve_diffusion",
    "solve_fde",
    "solve_volterra",
    "stability_region",
    "superconvergent_shifts",
]
