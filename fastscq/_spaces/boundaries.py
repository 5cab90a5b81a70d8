"""Boundary conditions of `FEM1D`. Throughout, n is the outward normal: -1 at the left end and +1 at the right."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .._support import checks

OfTime: TypeAlias = complex | Callable[[float], complex]


@dataclass(frozen=True)
class Boundary:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "coefficient" or not callable(value):
                object.__setattr__(self, name, checks.number(name, value))
            else:
                checks.function(name, value, "value(t)", 1)


@dataclass(frozen=True)
class Dirichlet(Boundary):
    """u = value, a number or a function of t.

    Examples
    --------
    >>> space = fs.FEM1D([0, 0.5, 1], right=fs.Dirichlet(lambda t: t))
    >>> fs.solve_diffusion(space, 0.5, (0, 2), 0.0, steps=20).y[-1, [0, -1]]
    array([0., 2.])
    """

    value: OfTime = 0.0


@dataclass(frozen=True)
class Neumann(Boundary):
    """diffusivity du/dn = value, a number or a function of t. At either end, a positive value flows in.

    Examples
    --------
    >>> space = fs.FEM1D([0, 0.5, 1], left=fs.Neumann(1.0))
    >>> fs.solve_diffusion(space, 1, (0, 20), 0.0, steps=200).y[-1].round(6)
    array([1. , 0.5, 0. ])
    """

    value: OfTime = 0.0


@dataclass(frozen=True)
class Robin(Boundary):
    """diffusivity du/dn + coefficient u = value. The coefficient is a number; the value may be a function of t.

    Exchange with surroundings at the level s is `Robin(c, c * s)`, with c > 0 at either end.

    Examples
    --------
    >>> space = fs.FEM1D([0, 0.5, 1], left=fs.Robin(1.0, 2.0))
    >>> fs.solve_diffusion(space, 1, (0, 20), 0.0, steps=200).y[-1].round(6)
    array([1. , 0.5, 0. ])
    """

    coefficient: complex
    value: OfTime = 0.0
