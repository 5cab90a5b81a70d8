"""What `Solution.gradient` returns."""

from dataclasses import dataclass
from typing import Any

from .._support.checks import Array


@dataclass(frozen=True, eq=False, repr=False)
class Gradient:
    """Of L = sum(weights * solution.y).

    Attributes
    ----------
    y0, initial_derivatives
        dL/d of these, shaped as they were given.
    alpha
        The same; None unless it is plain orders. At a whole order, it is the derivative from below.
    t, y, f : ndarray
        Every time and state at which f counted, along axis 0, and dL/df there. For any parameter p of f,
        dL/dp = sum(f * df/dp(t, y)).
    """

    y0: Any
    initial_derivatives: list[Any] | None
    alpha: Any
    t: Array
    y: Array
    f: Array

    def __repr__(self) -> str:
        return f"<gradient by y0, alpha, and f of shape {self.f.shape}>"
