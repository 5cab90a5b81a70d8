"""Fast fractional calculus by shifted convolution quadrature."""

from ._history.history import History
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
from ._support.errors import AccuracyWarning, SolverError, StabilityWarning

__version__ = "0.1.0"
